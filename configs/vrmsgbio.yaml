# VRMSGBiO (Huang, 2023): MSGBiO with variance reduction.
kind: solver
base: class-weights  # the task, unless another is given
model:
  init_args:
    solver:
      class_path: bilevel_lightning.VRMSGBiO
      init_args: {upper_lr: 0.05, lower_lr: 0.05}
tuned:
  class-weights: {upper_lr: 4.0, lower_lr: 0.2, batch: 16000}
  cleaning: {upper_lr: 50000.0, lower_lr: 0.8, batch: 4000}
  weight-decay: {upper_lr: 48000.0, lower_lr: 0.4, batch: 4000}
