# Omniglot 5-way 1-shot on the standard split, with the implicit logistic head.
model:
  class_path: bilevel_lightning.EpisodicModule
  init_args:
    backbone: {class_path: bilevel_tasks.Conv4, init_args: {round_up: true}}
    method: {class_path: bilevel_lightning.LogisticHead, init_args: {penalty: 2.0, scale: 7.0}}
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        upper_lr: 0.007
        large_batch: 4
        small_batch: 2
        period: 16
        carry: auto
        momentum: 0.7
        projection: {rank: 3, probes: 0}
        mirror: {class_path: bilevel_lightning.Kronecker, init_args: {max_size: 256, refresh: 20}}
        schedule: {class_path: bilevel_lightning.Linear, init_args: {warmup: 10}}
data:
  class_path: bilevel_tasks.Omniglot
  init_args:
    root: data/omniglot
    train_ways: 40
    train_queries: 4  # few large steps are as accurate as many small ones, and quicker
    flips: true
    distortion: {degrees: 5, stretch: 0.05, shift: 0.04}
trainer:
  precision: auto
  max_steps: 600
  val_check_interval: 60
  check_val_every_n_epoch: null
  log_every_n_steps: 10
