"""The bundled steps, one in each module."""
