"""Samples as a function of (seed, step), and their division among ranks and micro-batches."""
