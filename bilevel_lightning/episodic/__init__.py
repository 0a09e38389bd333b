"""Few-shot learning, where each episode has a lower problem of its own."""
