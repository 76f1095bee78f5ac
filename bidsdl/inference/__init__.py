"""Applies a trained run to the epochs of a store, for scores, linear probes and explanations."""
