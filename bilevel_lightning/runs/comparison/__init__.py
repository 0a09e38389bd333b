"""Solvers in turn on one problem, at one budget."""
