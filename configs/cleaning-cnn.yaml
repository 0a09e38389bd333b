# `cleaning` with a small CNN as the lower network, whose Hessian is indefinite.
base: cleaning
model:
  init_args:
    network: {class_path: bilevel_tasks.SmallCNN}
    penalty: 0.01
    start: 0.0
    solver:
      init_args:
        upper_lr: 1.5
        lower_lr: 0.005
        large_batch: 1000
        small_batch: 800
        upper_small_batch: 200
        period: 4
        micro_batch: 1000
        projection: {mu: 0.5, keep: 1}
        lower_mirror: {class_path: bilevel_lightning.RMSProp, init_args: {rho: 1.0e-6, debias: true}}
trainer:
  max_steps: 300
  val_check_interval: 50
