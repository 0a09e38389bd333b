model:
  class_path: support.streams.Recorder
data:
  class_path: support.streams.StreamedData
trainer:
  accelerator: cpu
  max_steps: 14
  val_check_interval: 5
  check_val_every_n_epoch: null
  log_every_n_steps: 1
  enable_progress_bar: false
