# BOME (Liu et al., 2022): first order, with a barrier on the lower loss.
kind: solver
base: class-weights  # the task, unless another is given
model:
  init_args:
    solver:
      class_path: bilevel_lightning.BOME
      init_args: {upper_lr: 0.05, lower_lr: 0.05}
tuned:
  class-weights: {upper_lr: 8.0, lower_lr: 0.3}
  cleaning: {upper_lr: 4800000.0, lower_lr: 0.6}
  weight-decay: {upper_lr: 10000.0, lower_lr: 2.4}
