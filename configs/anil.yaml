# ANIL: gradient steps on the head, unrolled through `higher`.
# A method: put it after any few-shot config. Alone, it runs on Omniglot.
base: omniglot
model:
  init_args:
    method:
      class_path: bilevel_lightning.ANIL
      init_args: {steps: 5, lr: 0.2, scale: 4.0}
