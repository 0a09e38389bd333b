# SimpleShot: the nearest class mean, after centring and normalising.
kind: method
base: omniglot  # the task, unless another is given
model:
  init_args:
    method: {class_path: bilevel_tasks.SimpleShot}
