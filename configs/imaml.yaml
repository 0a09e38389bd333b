# Implicit MAML, with the projected Krylov hypergradient.
kind: method
base: omniglot  # the task, unless another is given
model:
  init_args:
    method:
      class_path: bilevel_lightning.IMAML
      init_args: {steps: 3, lr: 0.3, penalty: 4.0, scale: 50.0}
    solver:
      init_args:
        upper_lr: 0.01
        projection: {mu: 3.0, rank: 3}
    backbone:
      init_args: {norm: group}
data:
  init_args: {train_ways: 5, train_queries: 5, val_episodes: 100}
task_defaults:  # These episodes are far smaller than the task's own, so they need more steps.
  omniglot: {trainer: {max_steps: 1500, val_check_interval: 150}}
