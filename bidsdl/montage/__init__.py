"""Electrode geometry: standard names and positions, finding channels on a cap, and spherical splines."""
