# The paper's Algorithm 1, on the whole data at every step.
kind: solver
base: class-weights  # when it stands alone
model:
  init_args:
    solver:
      class_path: bilevel_lightning.AdaPAG
