# AdaVSPAG with a large batch and a new decomposition of the Hessian at every step.
kind: solver
base: class-weights  # the task, unless another is given
model:
  init_args:
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args: {period: 1}
tuned:
  class-weights: {upper_lr: 24.0, large_batch: 40000, schedule: {class_path: bilevel_lightning.Cosine}}
  cleaning: {upper_lr: 7.0, large_batch: 3540}
  weight-decay: {upper_lr: 64.0, lower_steps: 22, large_batch: 5000, plain_batch: 250}
