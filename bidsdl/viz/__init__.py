"""Matplotlib figures of stores and runs."""
