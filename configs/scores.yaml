# Scores each row of `--data.train` by what it does for `--data.target`. It needs the `pretrained` extra.
model:
  class_path: bilevel_tasks.Selection
  init_args:
    pretrained: distilbert/distilgpt2
    lora: {blocks: 2}  # adapters in more blocks make the scores noisier
    solver:
      class_path: bilevel_lightning.Unrolled
      init_args:
        upper_lr: 1.0
        lower_lr: 1.0e-3
        lower_steps: 96  # a longer training can turn the scores into noise
        batch: 16
        micro_batch: 16
        restart: true
        root_eps: 1.0e-6
        most_growth: 50
        on_disk: true
        mirror: {class_path: bilevel_lightning.Euclidean}
        lower_mirror: {class_path: bilevel_lightning.TorchOptimizer, init_args: {name: AdamW}}
        lower_schedule: {class_path: bilevel_lightning.Linear, init_args: {warmup: 4, final: 0.2}}
data:
  class_path: bilevel_tasks.SelectionData
  init_args: {train: data/train.jsonl, target: data/target.jsonl}
trainer:
  max_steps: 1
  val_check_interval: 1
  check_val_every_n_epoch: null
  log_every_n_steps: 1
