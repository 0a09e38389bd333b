"""The run folder: checkpoints, pre-emption, logs and reports."""
