"""Few-shot data sets, and labels for new images."""
