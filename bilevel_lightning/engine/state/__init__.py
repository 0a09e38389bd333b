"""The state that a run carries from step to step, and its entry in a checkpoint."""
