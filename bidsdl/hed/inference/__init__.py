"""Infers HED tags from the words of a dataset. Each topic has a module, and `labels` applies them to a column."""
