"""The solver contract, and the update rules that follow it."""
