"""Where a run's metrics go: `metrics.csv`, W&B and the console."""
