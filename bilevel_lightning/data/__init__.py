"""Samples as a function of (seed, step) or from streams, and their division among ranks and micro-batches."""
