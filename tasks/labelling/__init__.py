"""Labels for new images and texts from a few examples: the commands `predict` and `tune`."""
