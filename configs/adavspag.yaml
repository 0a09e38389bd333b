# The paper's Algorithm 2, with the task's own settings.
kind: solver
base: class-weights  # when it stands alone
model:
  init_args:
    solver:
      class_path: bilevel_lightning.AdaVSPAG
