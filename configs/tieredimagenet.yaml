# tieredImageNet with ResNet-12, from train, val and test folders or shards, for 1 to 8 GPUs. No accuracy was measured.
base: images
model:
  init_args:
    backbone: {class_path: bilevel_tasks.ResNet12}
    solver:
      init_args: {upper_lr: 0.003, large_batch: 16, small_batch: 8}
data:
  init_args:
    root: data/tieredimagenet
    queries: 15
trainer:
  max_steps: 30000
  val_check_interval: 1000
