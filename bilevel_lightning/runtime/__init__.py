"""The context of a pass through a user's network: its precision, seeds, kernels and compilation.

The package changes this state of the process:

- Weight norm, dropout, and under `vmap` batch norm and `conv2d` are replaced through a `TorchFunctionMode`, which other
  threads do not see.
- Activation checkpointing has no hook, so `recomputation.py` patches it. For other threads the patches behave as torch
  does.
- For TF32 and the fused attention and recurrent kernels, torch has only process-wide flags. A `Switch` counts the
  threads that need a flag changed, and restores it after the last.
- The global random generators and the default dtype are set inside a step and restored afterwards, under one lock for
  all threads.
- A `Run` installs signal handlers, and with several workers a wakeup pipe for signals. It restores the previous ones.
- With several workers, a thread reports long waits, and an uncaught exception ends the workers that were started here.
- `Selection` registers one more attention implementation with transformers, for its own model.
- Only the command and `bl.tune_allocator` change the C allocator.
"""
