# GALET (Xiao, Lu and Chen, 2023): the hypergradient by least squares.
kind: solver
base: class-weights  # when it stands alone
model:
  init_args:
    solver:
      class_path: bilevel_lightning.GALET
      init_args: {upper_lr: 0.05, lower_lr: 0.05}
