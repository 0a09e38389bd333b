# CIFAR-FS with ResNet-12, for 1 to 8 GPUs. No accuracy was measured with it.
base: miniimagenet
data:
  class_path: bilevel_tasks.CifarFS
  init_args:
    root: data/cifar100
    image: {size: 32}
