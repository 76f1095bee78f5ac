"""Reads a BIDS dataset: its recordings, sidecars, tables, channels and signal files."""
