"""Simulated dipoles for source localisation, and the classical scan that a network is compared with."""
