# Your own texts, from a pretrained model: a CSV or JSONL file with `text` and `label`, or class folders.
base: pretrained
model:
  init_args:
    backbone: {init_args: {name: sentence-transformers/all-MiniLM-L6-v2}}
data:
  class_path: bilevel_tasks.TextEpisodes
  init_args:
    root: data/texts
