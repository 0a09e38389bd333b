# The implicit ridge head, with its penalty and scale meta-learned.
# A method: put it after any few-shot config. Alone, it runs on Omniglot.
base: omniglot
model:
  init_args:
    method:
      class_path: bilevel_lightning.RidgeHead
      init_args: {penalty: 4.0, scale: 14.0, learn_penalty: true}
