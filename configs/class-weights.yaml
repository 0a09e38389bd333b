# One weight for each MNIST label, half of whose 0 to 4 were moved to 5 to 9. It runs the paper's recursion.
model:
  class_path: bilevel_tasks.ClassWeights
  init_args:
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        upper_lr: 24.0
        lower_lr: auto
        large_batch: 40000  # the whole set
        small_batch: 2000
        upper_small_batch: 500
        period: 3
        carry: 1.0
        micro_batch: 40000
        projection: {mu: 0.4, rank: 3, probes: 0, keep: 1, warm: true}
        mirror: {class_path: bilevel_lightning.Euclidean}
data:
  class_path: bilevel_tasks.IdxData
  init_args: {root: data/mnist, lower_size: 40000, upper_size: 20000, moved: 0.5, pool: 2}
trainer:
  max_steps: 60
  val_check_interval: 4
  check_val_every_n_epoch: null
  log_every_n_steps: 2
