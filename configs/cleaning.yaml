# Data hyper-cleaning: finds the wrong labels among 20,000 of MNIST's, half of which are redrawn at random.
model:
  class_path: bilevel_tasks.Cleaning
  init_args:
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        upper_lr: 7.0
        lower_lr: auto
        large_batch: 2500
        small_batch: 2000
        upper_small_batch: 16  # only for the logs, since the upper loss does not depend on x
        period: 5
        carry: 0.0  # small steps reuse only the large step's solution
        micro_batch: 5000
        projection: {mu: 0.3, rank: 2, probes: 0, keep: 0}
        # Without averaging, each gradient moves a sample's weight by one step size, however saturated it is.
        mirror: {class_path: bilevel_lightning.RMSProp, init_args: {decay: 0.0, rho: 1.0e-10}}
        lower_mirror: {class_path: bilevel_lightning.Euclidean}
        schedule: {class_path: bilevel_lightning.Cosine}
data:
  class_path: bilevel_tasks.IdxData
  init_args: {root: data/mnist, noise: 0.5}
trainer:
  max_steps: 200
  val_check_interval: 20
  check_val_every_n_epoch: null
  log_every_n_steps: 5
