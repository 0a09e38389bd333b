"""Stopping with a checkpoint when a signal comes or a job's time runs out."""
