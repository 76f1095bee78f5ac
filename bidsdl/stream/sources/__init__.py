"""The sources that epochs are read from, besides a single store: pools of stores, windows and aligned epochs."""
