# Few-shot regression of sine waves from 10 points: an episodic problem with losses of its own.
model:
  class_path: bilevel_tasks.Regression
  init_args:
    backbone: {class_path: bilevel_tasks.MLP, init_args: {sizes: [1, 40, 40, 16], activation: tanh}}
    method:
      class_path: bilevel_lightning.RidgeHead
      init_args: {penalty: 0.5, learn_penalty: true, normalize: false, bias: true}
    solver:
      class_path: bilevel_lightning.AdaVSPAG
      init_args:
        upper_lr: 0.01
        large_batch: 8
        small_batch: 2
        period: 4
        carry: auto
        momentum: 0.9
        micro_batch: 8
        projection: {rank: 12, probes: 0}
        mirror: {class_path: bilevel_lightning.Kronecker}
        schedule: {class_path: bilevel_lightning.Linear, init_args: {warmup: 10}}
data:
  class_path: bilevel_tasks.Sinusoids
  init_args: {val_episodes: 100}
trainer:
  max_steps: 400
  val_check_interval: 100
  check_val_every_n_epoch: null
  log_every_n_steps: 10
