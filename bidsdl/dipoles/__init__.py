"""Simulated dipoles for source localization, and the MUSIC baseline that networks are compared with."""
