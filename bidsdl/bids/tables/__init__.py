"""Reads TSV tables with their sidecars, and joins those about subjects, sessions and scans to recordings."""
