"""Artifact subspace reconstruction (ASR)."""
