# Finds the wrong labels among 20,000 MNIST images, half of whose labels were drawn again.
model:
  class_path: bilevel_tasks.Cleaning
  init_args:
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        upper_lr: 0.5
        lower_lr: 0.1
        large_batch: 2000
        small_batch: 500
        period: 4
        micro_batch: 5000
        projection: {mu: 0.4, rank: 4, probes: 0, keep: 1}
        mirror: {class_path: bilevel_lightning.RMSProp, init_args: {rho: 1.0e-7}}
        lower_mirror: {class_path: bilevel_lightning.Euclidean}
data:
  class_path: bilevel_tasks.IdxData
  init_args: {root: data/mnist, noise: 0.5}
trainer:
  max_steps: 1000
  val_check_interval: 100
  check_val_every_n_epoch: null
  log_every_n_steps: 10
