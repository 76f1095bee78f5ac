"""Finds, opens and reads the signal files of a recording."""
