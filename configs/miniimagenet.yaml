# miniImageNet with ResNet-12, for 1 to 8 GPUs. No accuracy was measured with it.
base: images
model:
  init_args:
    backbone: {class_path: bilevel_tasks.ResNet12}
    solver:
      init_args: {upper_lr: 0.003, large_batch: 16, small_batch: 8}
data:
  class_path: bilevel_tasks.MiniImageNet
  init_args:
    root: data/miniimagenet
    queries: 15
trainer:
  max_steps: 8000
  val_check_interval: 500
