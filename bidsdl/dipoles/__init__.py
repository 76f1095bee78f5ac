"""Simulated dipoles for source localisation, and the MUSIC baseline that networks are compared with."""
