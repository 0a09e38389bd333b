"""Lightning's side: the hooks, what is required of the Trainer, the strategy, and the stand-in for an optimizer."""
