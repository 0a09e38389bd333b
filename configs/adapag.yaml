# The paper's Algorithm 1, on the whole data at every step.
kind: solver
base: class-weights  # the task, unless another is given
model:
  init_args:
    solver:
      class_path: bilevel_lightning.AdaPAG
tuned:
  class-weights: {upper_lr: 34.9, lower_lr: 0.5}
  cleaning: {upper_lr: 1.24}
  weight-decay: {upper_lr: 128.0, lower_steps: 23}
