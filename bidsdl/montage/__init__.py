"""Electrodes: their names, positions and reference, finding channels on a cap, and spherical splines."""
