"""Samples as a function of (seed, step), and each worker's share of them."""
