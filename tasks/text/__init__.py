"""Language models on mixtures of text."""
