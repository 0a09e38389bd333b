# MSGBiO (Huang, 2023): MGBiO with running means over mini-batches.
kind: solver
base: class-weights  # when it stands alone
model:
  init_args:
    solver:
      class_path: bilevel_lightning.MSGBiO
      init_args: {upper_lr: 0.05, lower_lr: 0.05}
