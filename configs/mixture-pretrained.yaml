# `mixture` for a pretrained language model: add `--model.pretrained NAME`. These are starting values for a GPU.
base: mixture
model:
  init_args:
    solver:
      init_args:
        upper_lr: 0.2
        lower_lr: 1.0e-4
        large_batch: 22
        lower_steps: 16
        plain_batch: 22
        micro_batch: auto
        projection: {mu: 1.0, tf32: true}
data:
  init_args: {context: 512}
trainer:
  precision: auto
