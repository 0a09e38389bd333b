# CIFAR-FS with the four-layer CNN, for up to 19 minutes on two workers.
base: images
model:
  init_args:
    solver:
      init_args: {large_batch: 2, period: 1}  # one episode for each of two workers
data:
  class_path: bilevel_tasks.CifarFS
  init_args:
    root: data/cifar100
    image: {size: 32}
    queries: 15
    train_ways: 32
trainer:
  max_steps: 9000
  max_time: "00:00:19:00"  # the step sizes fall with whichever of the two runs out first
  val_check_interval: 1000
  log_every_n_steps: 20
