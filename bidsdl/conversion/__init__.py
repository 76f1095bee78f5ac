"""Converts each recording of a plan to epochs, and packs them into a store."""
