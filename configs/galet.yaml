# GALET (Xiao, Lu and Chen, 2023): the hypergradient by least squares.
kind: solver
base: class-weights  # the task, unless another is given
model:
  init_args:
    solver:
      class_path: bilevel_lightning.GALET
      init_args: {upper_lr: 0.05, lower_lr: 0.05}
tuned:
  class-weights: {upper_lr: 32.0, lower_lr: 0.354}
  cleaning: {upper_lr: 1000000.0, lower_lr: 8.0}
  weight-decay: {upper_lr: 1810000.0, lower_lr: 0.4}
