"""Several episodes in one pass of a network."""
