# The paper's Algorithm 1, on the whole data at every step.
kind: solver
base: class-weights  # when it stands alone
model:
  init_args:
    solver:
      class_path: bilevel_lightning.AdaPAG
tuned:
  class-weights: {upper_lr: 32.0, lower_lr: 0.5}
  cleaning: {upper_lr: 4.95}
  weight-decay: {upper_lr: 16.0, lower_steps: 23}
