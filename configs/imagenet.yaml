# A million photographs in class folders, Parquet files or tar shards, for 1 to 8 GPUs. No accuracy was measured.
base: tieredimagenet
data:
  init_args:
    root: data/imagenet
    image: {size: 126, channels: 3, mean: [0.485, 0.456, 0.406], std: [0.229, 0.224, 0.225]}
trainer:
  max_steps: 50000
  val_check_interval: 2000
