# One penalty for each parameter of an MLP that has too few MNIST images to learn from.
model:
  class_path: bilevel_tasks.WeightDecay
  init_args:
    network: {class_path: bilevel_tasks.MLP, init_args: {sizes: [784, 32, 10], activation: tanh}}
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        upper_lr: 2.0
        lower_lr: auto
        large_batch: 5000  # the whole of both sets
        small_batch: 250
        upper_small_batch: 16  # only for the logs, since the upper loss does not depend on x
        period: 4
        carry: 0.0
        lower_steps: 8
        micro_batch: 5000
        projection: {mu: auto, rank: 4, probes: 0, keep: 0, warm: true}
        regularizer: {class_path: bilevel_lightning.Box, init_args: {low: -9.0, high: 1.0}}
        mirror: {class_path: bilevel_lightning.RMSProp, init_args: {rho: 1.0e-6, debias: true}}
        lower_mirror: {class_path: bilevel_lightning.Euclidean}
        schedule: {class_path: bilevel_lightning.Cosine}
data:
  class_path: bilevel_tasks.IdxData
  init_args: {root: data/mnist, lower_size: 1000}
trainer:
  max_steps: 300
  val_check_interval: 20
  check_val_every_n_epoch: null
  log_every_n_steps: 2
