"""What holds during a pass of a user's network: precision, seeds and kernels."""
