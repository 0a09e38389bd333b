# V-PBGD (Shen and Chen, 2023): first order, with a rising penalty. With a `batch` it is V-PBSGD.
kind: solver
base: class-weights  # the task, unless another is given
model:
  init_args:
    solver:
      class_path: bilevel_lightning.VPBGD
      init_args: {upper_lr: 0.05, lower_lr: 0.05}
tuned:
  class-weights: {upper_lr: 22.6, lower_lr: 0.8}
  cleaning: {upper_lr: 6790000.0, lower_lr: 0.673}
  weight-decay: {upper_lr: 40000.0, lower_lr: 0.6}
