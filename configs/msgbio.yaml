# MSGBiO (Huang, 2023): MGBiO with running means over mini-batches.
kind: solver
base: class-weights  # the task, unless another is given
model:
  init_args:
    solver:
      class_path: bilevel_lightning.MSGBiO
      init_args: {upper_lr: 0.05, lower_lr: 0.05}
tuned:
  class-weights: {upper_lr: 4.0, lower_lr: 0.4, batch: 32000}
  cleaning: {upper_lr: 50000.0, lower_lr: 2.0, batch: 4000}
  weight-decay: {upper_lr: 48000.0, lower_lr: 0.4, batch: 5000}
