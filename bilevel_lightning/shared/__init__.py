"""The paper's setting, in which one lower network persists across steps and all samples share it."""
