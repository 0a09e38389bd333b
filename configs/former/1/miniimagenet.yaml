# miniImageNet with ResNet-12, meant for GPUs. No accuracy was measured with it.
base: images
model:
  init_args:
    backbone: {class_path: bilevel_tasks.ResNet12}
data:
  class_path: bilevel_tasks.MiniImageNet
  init_args:
    root: data/miniimagenet
    queries: 15
    train_ways: 15
    train_queries: 5
    augment:
      - class_path: torchvision.transforms.v2.RandomHorizontalFlip
      - class_path: torchvision.transforms.v2.ColorJitter
        init_args: {brightness: 0.4, contrast: 0.4, saturation: 0.4}
trainer:
  max_steps: 30000
  val_check_interval: 1000
