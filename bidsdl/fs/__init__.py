"""Reads and writes objects on any fsspec file system, with retries and clear errors."""
