"""When a run writes its checkpoints, and how it does so while training goes on."""
