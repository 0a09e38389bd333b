# Put it after another config. WANDB_MODE=offline keeps the run on disk.
trainer:
  logger:
    class_path: lightning.pytorch.loggers.WandbLogger
    init_args: {project: bilevel-lightning}
