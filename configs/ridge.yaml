# The implicit ridge head, with its penalty and scale meta-learned.
kind: method
base: omniglot  # the task, unless another is given
model:
  init_args:
    method:
      class_path: bilevel_lightning.RidgeHead
      init_args: {penalty: 4.0, scale: 14.0, learn_penalty: true}
