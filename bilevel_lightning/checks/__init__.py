"""`check`, which verifies a problem's derivatives, and its invariance to micro-batches, precisions and devices."""
