"""Comparing solvers on one problem at an equal budget."""
