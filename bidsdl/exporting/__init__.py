"""Writes runs and stores in the formats of other programs."""
