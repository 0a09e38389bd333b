# Logs to W&B. WANDB_MODE=offline keeps the run on disk.
kind: option
trainer:
  logger:
    class_path: lightning.pytorch.loggers.WandbLogger
    init_args: {project: bilevel-lightning}
