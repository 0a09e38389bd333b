# FEAT, which adapts the class means by self-attention.
kind: method
base: omniglot  # the task, unless another is given
model:
  init_args:
    method: {class_path: bilevel_tasks.FEAT}
