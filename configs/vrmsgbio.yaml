# VRMSGBiO (Huang, 2023): MSGBiO with variance reduction.
kind: solver
base: class-weights  # when it stands alone
model:
  init_args:
    solver:
      class_path: bilevel_lightning.VRMSGBiO
      init_args: {upper_lr: 0.05, lower_lr: 0.05}
