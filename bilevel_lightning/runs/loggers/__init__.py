"""The logging of a run's metrics to `metrics.csv`, W&B and the console."""
