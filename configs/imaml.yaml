# Implicit MAML, with the projected Krylov hypergradient.
# A method: put it after any few-shot config. Alone, it runs on Omniglot.
base: omniglot
model:
  init_args:
    method:
      class_path: bilevel_lightning.IMAML
      init_args: {steps: 5, lr: 0.05, penalty: 2.0}
    solver:
      init_args:
        projection: {mu: 2.0, rank: 5}
    backbone:
      init_args: {norm: group}
data:
  init_args: {train_ways: 5, train_queries: 5, val_episodes: 100}
