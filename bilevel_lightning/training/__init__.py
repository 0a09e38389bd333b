"""Lightning: modules, sampling, collectives, checkpoints, pre-emption and reports."""
