# Unrolled differentiation: the exact derivative through a few training steps of the lower variables.
kind: solver
base: weight-decay  # the task, unless another is given
model:
  init_args:
    solver:
      class_path: bilevel_lightning.Unrolled
      init_args: {upper_lr: 0.03, lower_lr: 0.01, lower_steps: 10, batch: 256}
