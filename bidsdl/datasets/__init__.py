"""Datasets that bidsdl provides."""
