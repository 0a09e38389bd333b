"""A training run in a folder of its own: checkpoints, resuming, pre-emption, logs and reports."""
