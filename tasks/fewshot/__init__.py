"""Data modules that sample few-shot episodes of images and texts."""
