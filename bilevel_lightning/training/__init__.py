"""Lightning's side: the hooks, what is required of the Trainer, the strategy, and the stand-in for an optimizer.

Where it goes around Lightning 2.6:

- DDP's reducer averages every backward pass. So its wrapper is dropped, and the step does its own all-reduce. DDP
  starts the processes and owns the group.
- `global_step` counts optimizer steps. So `Steps` is stepped once a step, and shows the step sizes.
- Manual optimization refuses `gradient_clip_val` and `accumulate_grad_batches`. So their values are hidden, the solver
  clips, and the `StepSampler` multiplies the batches.
- After an evaluation only the `training` flags are put back. So layers' own `eval()` and `train()` are called around
  each batch.
- Its hooks are empty, and subclasses skip `super()`. So `overrides.py` runs ours after theirs.
- Buffers are broadcast once, and then drift. So `BufferTracker` averages their changes.
- Evaluation runs in inference mode, which is left for the lower solve.
- Mixed precision would autocast the whole step. Here only forward passes are autocast, and under `16-mixed` the step
  scales its own losses.
- Weights load before the change to float64. So the module converts first.
- No sample position or random state is saved. None is needed, since both follow from the step.
- A checkpoint cannot be written in mid-step. So the loop's counters are put back to before the step.
- Its signal handlers run collectives, and SIGTERM exits with 0. Ours only set a flag.
- `CSVLogger` and the saved config resist a second start. So the run folder writes its own.
- `ModelParallelStrategy` stores only weights and optimizers in shards, overwrites in place, and starts from `meta` in a
  way that depends on the shards. So `Sharded` takes its place, and fills one block at a time.
"""
