"""The `Solver` interface, and the update rules that implement it."""
