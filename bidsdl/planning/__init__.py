"""Computes from sidecars which epochs a request will produce. This package does not write stores."""
