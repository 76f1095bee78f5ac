"""The commands. Most pass their arguments to the Python function of the same name, and print its result."""
