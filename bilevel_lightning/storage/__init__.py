"""Atomic writes, text files, and the formats of checkpoints."""
