"""Few-shot labelling of new images and texts, which the commands `predict` and `tune` provide."""
