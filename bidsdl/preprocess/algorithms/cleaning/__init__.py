"""The algorithms of the steps `eyes` and `repair`."""
