# One penalty for each parameter of an MLP that has too few MNIST images to learn from.
model:
  class_path: bilevel_tasks.WeightDecay
  init_args:
    network: {class_path: bilevel_tasks.MLP, init_args: {sizes: [784, 32, 10], activation: tanh}}
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        upper_lr: 0.03
        lower_lr: 0.1
        large_batch: 1000
        small_batch: 250
        period: 4
        carry: auto
        projection: {mu: 0.01, rank: 8, probes: 0, keep: 1}
        regularizer: {class_path: bilevel_lightning.Box, init_args: {low: -9.0, high: 1.0}}
        mirror: {class_path: bilevel_lightning.RMSProp, init_args: {rho: 1.0e-6, debias: true}}
        lower_mirror: {class_path: bilevel_lightning.Euclidean}
        schedule: {class_path: bilevel_lightning.Cosine}
data:
  class_path: bilevel_tasks.IdxData
  init_args: {root: data/mnist, lower_size: 1000}
trainer:
  max_steps: 1000
  val_check_interval: 100
  check_val_every_n_epoch: null
  log_every_n_steps: 10
