# MGBiO (Huang, 2023): projected estimates and damped steps, on the whole data.
kind: solver
base: class-weights  # when it stands alone
model:
  init_args:
    solver:
      class_path: bilevel_lightning.MGBiO
      init_args: {upper_lr: 0.05, lower_lr: 0.05}
