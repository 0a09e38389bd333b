model:
  class_path: bilevel_lightning.EpisodicModule
  init_args:
    backbone: {class_path: support.problems.Backbone}
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        large_batch: 5
        small_batch: 2
        period: 4
        carry: auto
        momentum: 0.5
        projection: {rank: 6}
        mirror: {class_path: bilevel_lightning.Kronecker, init_args: {refresh: 3, rho: 1.0e-3}}
        schedule: {class_path: bilevel_lightning.Cosine, init_args: {warmup: 2}}
data:
  class_path: support.problems.Blobs
trainer:
  accelerator: cpu
  precision: 64-true
  max_steps: 14
  val_check_interval: 5
  check_val_every_n_epoch: null
  log_every_n_steps: 1
  enable_progress_bar: false
