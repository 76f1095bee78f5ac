"""A saved training run: its format, settings, objectives and networks."""
