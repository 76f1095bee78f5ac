"""Streams epochs into PyTorch: the order of a pass, the datasets and the loader."""
