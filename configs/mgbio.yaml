# MGBiO (Huang, 2023): projected estimates and damped steps, on the whole data.
kind: solver
base: class-weights  # the task, unless another is given
model:
  init_args:
    solver:
      class_path: bilevel_lightning.MGBiO
      init_args: {upper_lr: 0.05, lower_lr: 0.05}
tuned:
  class-weights: {upper_lr: 67.9, lower_lr: 1.0}
  cleaning: {upper_lr: 16000000.0, lower_lr: 5.66}
  weight-decay: {upper_lr: 5120000.0, lower_lr: 1.0}
