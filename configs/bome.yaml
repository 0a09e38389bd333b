# BOME (Liu et al., 2022): first order, with a barrier on the lower loss.
kind: solver
base: class-weights  # when it stands alone
model:
  init_args:
    solver:
      class_path: bilevel_lightning.BOME
      init_args: {upper_lr: 0.05, lower_lr: 0.05}
