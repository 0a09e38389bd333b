"""Derivatives through the steps of a training."""
