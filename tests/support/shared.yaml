model:
  class_path: support.problems.Reweighted
  init_args:
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        large_batch: 17
        small_batch: 2
        period: 4
        momentum: 0.5
        micro_batch: 4
        projection: {mu: 0.1, rank: 6, keep: 2}
        regularizer: {class_path: bilevel_lightning.L1}
        schedule: {class_path: bilevel_lightning.Cosine, init_args: {warmup: 2}}
data:
  class_path: support.problems.NoisyData
trainer:
  accelerator: cpu
  precision: 64-true
  max_steps: 14
  val_check_interval: 5
  check_val_every_n_epoch: null
  log_every_n_steps: 1
  enable_progress_bar: false
