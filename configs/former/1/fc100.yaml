# FC100 with ResNet-12, meant for GPUs. No accuracy was measured with it.
base: miniimagenet
data:
  class_path: bilevel_tasks.FC100
  init_args:
    root: data/cifar100
    image: {size: 32}
