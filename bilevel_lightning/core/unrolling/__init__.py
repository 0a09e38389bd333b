"""Differentiation through the unrolled steps of an optimizer."""
