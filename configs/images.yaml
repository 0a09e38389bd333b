# Your own images: a folder of class folders, or train, val and test folders of them.
# The values were chosen in short runs on CIFAR-FS's validation classes, and tried on FC100 and Omniglot.
model:
  class_path: bilevel_lightning.EpisodicModule
  init_args:
    backbone: {class_path: bilevel_tasks.Conv4, init_args: {channels: 3, skip: true}}
    method: {class_path: bilevel_lightning.LogisticHead, init_args: {penalty: 0.15, scale: 5.0, bias: true}}
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        upper_lr: 0.008
        large_batch: 4
        small_batch: 2
        period: 16
        carry: auto
        momentum: 0.8
        groups: [{names: "backbone.*", weight_decay: 0.1}]
        projection: {rank: 3, probes: 0}
        mirror: {class_path: bilevel_lightning.Kronecker, init_args: {max_size: 256, refresh: 20}}
        schedule: {class_path: bilevel_lightning.Linear, init_args: {warmup: 10}}
data:
  class_path: bilevel_tasks.ImageFolder
  init_args:
    root: data/images
    image: {size: 84, channels: 3, mean: [0.5], std: [0.25]}
    train_ways: auto
    train_shots: auto
    train_queries: auto
    distortion: {shift: 0.1, mirror: 0.5, colour: 0.3, photo: true}  # for images of text, set `mirror` to 0
trainer:
  precision: auto
  max_steps: 1500
  val_check_interval: 150
  check_val_every_n_epoch: null
  log_every_n_steps: 10
