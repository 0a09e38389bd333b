"""The integration with Lightning: the base classes, the requirements on the Trainer, and the sharding strategy.

These are the places where it departs from Lightning 2.6. Those that need private names are in `lightning_patches.py`.

- DDP's reducer averages every backward pass. So its wrapper is dropped, and the step does its own all-reduce. DDP
  still starts the processes and owns the process group.
- `global_step` counts optimizer steps. So a placeholder optimizer, `Steps`, is stepped once for each solver step. It
  also exposes the step sizes to callbacks.
- Manual optimization refuses `gradient_clip_val` and `accumulate_grad_batches`. So their values are hidden from
  Lightning, the solver clips, and the `StepSampler` enlarges the batches.
- After an evaluation Lightning restores only the `training` flags. So the layers' own `eval()` and `train()` are
  called around each batch.
- Lightning's hooks are empty, so overrides often omit `super()`. The essential hooks then run after the override.
- Buffers are broadcast once and would then drift apart. So `BufferTracker` averages their changes.
- Evaluation runs in inference mode, which is turned off for the lower solve.
- Mixed precision would autocast the whole step. Here only forward passes are autocast, and under `16-mixed` the step
  scales its own losses.
- Lightning loads weights before it converts to float64. So the module converts itself first.
- Lightning saves neither the position in the data nor the random state. Both follow from the step's number here.
- A checkpoint cannot be written in the middle of a step. So the loop's counters are first set back to before it.
- Lightning's signal handlers run collectives, and SIGTERM exits with status 0. A `Run`'s handlers only set a flag.
- Lightning ends the workers that it started only if one of them fails. They are also ended when this process gives up.
- `CSVLogger` and the saved config do not allow a second start in one folder. So a `Run` writes its own.
- `ModelParallelStrategy` shards only weights and optimizers in its checkpoints, overwrites them in place, and
  initialises from `meta` in a way that depends on the shards. So `Sharded` replaces it, and fills one block at a time.
"""
