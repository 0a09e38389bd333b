# CIFAR-FS from DINOv2-small, in under ten minutes on two cores. It needs the `pretrained` extra.
base: pretrained
model:
  init_args:
    backbone: {init_args: {size: 112, crop: false}}
data:
  class_path: bilevel_tasks.CifarFS
  init_args:
    root: data/cifar100
    queries: 15
    train_per_class: 60
    val_per_class: 40
