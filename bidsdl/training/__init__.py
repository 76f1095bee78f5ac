"""Trains a network on a store, and saves the result as a run."""
