# AdaVSPAG with a large batch and a new decomposition at every step.
kind: solver
base: class-weights  # when it stands alone
model:
  init_args:
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args: {period: 1}
tuned:
  class-weights: {schedule: {class_path: bilevel_lightning.Cosine}}
  weight-decay: {plain_batch: 250}
