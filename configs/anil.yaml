# ANIL: gradient steps on the head, differentiated through.
kind: method
base: omniglot  # when it stands alone
model:
  init_args:
    method:
      class_path: bilevel_lightning.ANIL
      init_args: {steps: 5, lr: 0.2, scale: 4.0}
