# Your own images, from a pretrained model whose last blocks are meta-trained. It needs the `pretrained` extra.
model:
  class_path: bilevel_lightning.EpisodicModule
  init_args:
    backbone: {class_path: bilevel_tasks.Pretrained, init_args: {name: facebook/dinov2-small}}
    method: {class_path: bilevel_lightning.LogisticHead, init_args: {penalty: 0.05, scale: 3.0}}
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        upper_lr: 3.0e-5
        large_batch: 2
        period: 1
        momentum: 0.8
        groups: [{names: "method.*", lr_factor: 500}]
        mirror: {class_path: bilevel_lightning.RMSProp, init_args: {rho: 1.0e-6, debias: true}}
        projection: {rank: 3, probes: 0}
        schedule: {class_path: bilevel_lightning.Linear, init_args: {warmup: 8}}
data:
  class_path: bilevel_tasks.ImageFolder
  init_args:
    root: data/images
    train_ways: auto
    train_shots: 1
    train_queries: 1
trainer:
  precision: auto
  max_steps: 200
  val_check_interval: 50
  check_val_every_n_epoch: null
  log_every_n_steps: 5
# The methods' own configs are for small networks that are trained from scratch, so these replace them.
methods:
  ridge:
    model: {init_args: {method: {class_path: bilevel_lightning.RidgeHead, init_args: {penalty: 1.0, scale: 20.0}}}}
  anil:
    model: {init_args: {method: {class_path: bilevel_lightning.ANIL, init_args: {steps: 5, lr: 1.0, scale: 5.0}}}}
  protonet:
    model: {init_args: {method: {class_path: bilevel_lightning.ProtoNet, init_args: {scale: 10.0}}}}
  feat:
    model:
      init_args:
        method: {class_path: bilevel_tasks.FEAT}
        solver: {init_args: {groups: [{names: method.log_scale, lr_factor: 500}, {names: "method.*", lr_factor: 3}]}}
  maml:
    model:
      init_args:
        method:
          class_path: bilevel_lightning.MAML
          init_args: {steps: 2, lr: 0.001, scale: 8000.0, first_order: true}
    data: {init_args: {val_episodes: 30, test_episodes: 200}}
  imaml:
    model:
      init_args:
        method: {class_path: bilevel_lightning.IMAML, init_args: {steps: 2, lr: 0.001, penalty: 100.0, scale: 8000.0}}
        solver: {init_args: {projection: {mu: 100.0, rank: 2}}}
    data: {init_args: {val_episodes: 30, test_episodes: 200}}
