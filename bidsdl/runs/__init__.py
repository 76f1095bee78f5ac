"""A saved training run: its file format, settings, objectives and networks."""
