# Your own images: a folder of class folders, or train, val and test folders of them. These are
# starting values, and no accuracy was measured with them.
model:
  class_path: bilevel_lightning.EpisodicModule
  init_args:
    backbone: {class_path: bilevel_tasks.Conv4, init_args: {channels: 3}}
    method: {class_path: bilevel_lightning.LogisticHead, init_args: {penalty: 2.0, scale: 7.0}}
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        upper_lr: 0.003
        large_batch: 4
        small_batch: 2
        period: 16
        carry: auto
        momentum: 0.7
        micro_batch: 1
        projection: {rank: 3, probes: 0}
        mirror: {class_path: bilevel_lightning.Kronecker, init_args: {max_size: 256, refresh: 20}}
        schedule: {class_path: bilevel_lightning.Linear, init_args: {warmup: 10}}
data:
  class_path: bilevel_tasks.ImageFolder
  init_args:
    root: data/images
    image: {size: 84, channels: 3}
    distortion: {degrees: 5, stretch: 0.1, shift: 0.05}
trainer:
  max_steps: 2000
  val_check_interval: 200
  check_val_every_n_epoch: null
  log_every_n_steps: 10
