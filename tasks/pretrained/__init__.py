"""Pretrained models from a hub or a folder, with their own preprocessing and pooling."""
