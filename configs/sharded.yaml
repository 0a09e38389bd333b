# Shards the lower network or the backbone, and the solver's state for it.
kind: option
model:
  init_args:
    solver:
      init_args:
        projection: {products: difference}  # finite differences, since a sharded network has no second derivative
trainer:
  strategy:
    class_path: bilevel_lightning.Sharded
    init_args: {blocks: null, activation_checkpointing: false}
