# The paper's example, with Algorithm 1. The answer is x = 1/√3.
model:
  class_path: bilevel_tasks.Toy
  init_args:
    solver:
      class_path: bilevel_lightning.AdaPAG
      init_args:
        upper_lr: 0.05
        lower_lr: 0.05
        projection: {mu: 1.0, lipschitz: 4.5, rank: null}
        regularizer: {class_path: bilevel_lightning.Box, init_args: {low: 0.0, high: 1.0}}
        mirror: {class_path: bilevel_lightning.RMSProp, init_args: {rho: 0.2}}
data:
  class_path: bilevel_tasks.NoData
run:
  monitor: toy/residual
  mode: min
trainer:
  max_steps: 300
  val_check_interval: 20
  check_val_every_n_epoch: null
  log_every_n_steps: 5
