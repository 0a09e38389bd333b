# Learns the mixture of text sources on which a small byte-level transformer does best on a target.
model:
  class_path: bilevel_tasks.Mixture
  init_args:
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        upper_lr: 0.4
        lower_lr: 0.016
        large_batch: 88
        period: 1
        lower_steps: 10
        plain_batch: 128
        momentum: 0.5
        micro_batch: 128
        projection: {mu: 0.1, lipschitz: 1.0e+6, rank: 3, probes: 0, products: difference}
        mirror: {class_path: bilevel_lightning.RMSProp, init_args: {rho: 1.0e-8, debias: true}}
        lower_mirror:
          class_path: bilevel_lightning.TorchOptimizer
          init_args: {name: AdamW, options: {betas: [0.9, 0.99], fused: true}}
        schedule: {class_path: bilevel_lightning.Linear, init_args: {warmup: 4}}
data:
  class_path: bilevel_tasks.TextSources
  init_args: {root: data/text, target: catalan, context: 16}
trainer:
  max_steps: 120
  val_check_interval: 30
  check_val_every_n_epoch: null
  log_every_n_steps: 2
