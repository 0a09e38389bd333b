# The paper's Algorithm 2, with the task's own settings.
kind: solver
base: class-weights  # the task, unless another is given
model:
  init_args:
    solver:
      class_path: bilevel_lightning.AdaVSPAG
