# MAML: gradient steps on the whole network, differentiated through.
kind: method
base: omniglot  # the task, unless another is given
model:
  init_args:
    method:
      class_path: bilevel_lightning.MAML
      init_args: {steps: 2, lr: 0.2, scale: 30.0}
    backbone:
      init_args: {norm: group}
data:
  init_args: {train_ways: 5, train_queries: 5, val_episodes: 100}
task_defaults:  # These episodes are far smaller than the task's own, so they need more steps.
  omniglot: {trainer: {max_steps: 1500, val_check_interval: 150}}
