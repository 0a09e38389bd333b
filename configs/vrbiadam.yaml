# VRBiAdam (Huang et al., 2021): a random Neumann series, variance reduction and adaptive steps.
kind: solver
base: class-weights  # when it stands alone
model:
  init_args:
    solver:
      class_path: bilevel_lightning.VRBiAdam
      init_args: {upper_lr: 0.05, lower_lr: 0.05}
