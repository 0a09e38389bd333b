"""One training step, with no Lightning: its state, variables, buffers and metrics."""
