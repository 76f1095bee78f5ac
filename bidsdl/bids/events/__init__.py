"""Reads the events of a recording, and places them in time."""
