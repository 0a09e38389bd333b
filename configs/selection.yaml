# Learns a rater from the trusted rows of `--data.target`, and rates every row of `--data.train`. It needs the `pretrained` extra.
model:
  class_path: bilevel_tasks.Rater
  init_args:
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        upper_lr: 0.08
        lower_lr: auto
        large_batch: 32768  # the whole sample
        small_batch: 4096
        period: 4
        micro_batch: 4096
        projection: {mu: 0.01, rank: 6, probes: 0, keep: 1, warm: true}
        mirror: {class_path: bilevel_lightning.RMSProp, init_args: {decay: 0.9, debias: true}}
        lower_mirror: {class_path: bilevel_lightning.Euclidean}
        schedule: {class_path: bilevel_lightning.Linear, init_args: {final: 0.3}}
data:
  class_path: bilevel_tasks.RaterData
  init_args: {train: data/train.jsonl, target: data/target.jsonl}
trainer:
  precision: auto  # of the frozen model alone
  max_steps: 32
  val_check_interval: 4
  check_val_every_n_epoch: null
  log_every_n_steps: 1
