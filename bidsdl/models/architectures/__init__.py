"""The bundled models. Each module holds one family, with its training settings and descriptions."""
