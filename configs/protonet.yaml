# A prototypical network with Adam.
kind: method
base: omniglot  # the task, unless another is given
model:
  init_args:
    method:
      class_path: bilevel_lightning.ProtoNet
      init_args: {scale: 2.5}
    solver:
      init_args:
        upper_lr: 0.004
        large_batch: 2
        period: 1
        momentum: 0.0
        mirror: {class_path: bilevel_lightning.TorchOptimizer, init_args: {name: Adam, options: {betas: [0.7, 0.99]}}}
