"""`predict` and `embed`: applies a run to stores, datasets, signal files and Raw objects, and writes tables."""
