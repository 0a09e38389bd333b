"""Data selection: scores that tell which rows of fine-tuning data help a target, and which harm it."""
