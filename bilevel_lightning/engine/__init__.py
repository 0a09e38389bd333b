"""The training step, independent of Lightning, with its state, variables, buffers and metrics."""
