"""Whole files, and the formats of checkpoints."""
