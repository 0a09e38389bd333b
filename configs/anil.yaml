# ANIL: gradient steps on the head, differentiated through.
kind: method
base: omniglot  # the task, unless another is given
model:
  init_args:
    method:
      class_path: bilevel_lightning.ANIL
      init_args: {steps: 5, lr: 0.2, scale: 4.0}
