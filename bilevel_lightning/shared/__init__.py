"""One lower network that lives across steps: the paper's setting."""
