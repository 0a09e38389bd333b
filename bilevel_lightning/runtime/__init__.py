"""What holds during a pass of a user's network: precision, seeds and kernels.

The package changes these things in the process:

- Weight norm, dropout, and under `vmap` batch norm and `conv2d` are replaced through a `TorchFunctionMode`, which other
  threads do not see.
- Activation checkpoints have no hook. The stand-ins in `recomputation.py` act as torch's own for other threads.
- For TF32 and the fused attention and recurrent kernels, torch has only flags for the whole process. A `Switch` counts
  who needs one off, and puts it back.
- The global random generators and the default type are set inside a step, and put back. Threads take turns under one
  lock.
- A `Run` sets signal handlers, and puts them back.
- `Selection` registers one more attention with transformers, for its own model.
- Only the command and `bl.tune_allocator` change the C allocator.
"""
