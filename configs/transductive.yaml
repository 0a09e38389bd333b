# A head that also learns from each episode's queries. Add `--data.query_skew 2` to make their classes uneven.
kind: method
base: omniglot  # the task, unless another is given
model:
  init_args:
    method: {class_path: bilevel_tasks.TransductiveHead}
