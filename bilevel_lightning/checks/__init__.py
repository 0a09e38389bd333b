"""`check`: a user's problem against finite differences, other micro-batches, other devices and other workers."""
