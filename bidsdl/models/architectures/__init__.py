"""The bundled models, one published family in each module."""
