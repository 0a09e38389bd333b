# VRBiAdam (Huang et al., 2021): a random Neumann series, variance reduction and adaptive steps.
kind: solver
base: class-weights  # the task, unless another is given
model:
  init_args:
    solver:
      class_path: bilevel_lightning.VRBiAdam
      init_args: {upper_lr: 0.05, lower_lr: 0.05}
tuned:
  class-weights: {upper_lr: 0.025, lower_lr: 0.8, batch: 2000}
  cleaning: {upper_lr: 492000.0, lower_lr: 1.41, batch: 2000}
  weight-decay: {upper_lr: 48.0, lower_lr: 0.4, batch: 500}
