# Matching Networks, without full context embeddings.
kind: method
base: omniglot  # the task, unless another is given
model:
  init_args:
    method: {class_path: bilevel_tasks.MatchingNet}
