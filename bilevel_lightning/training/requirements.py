"""What a module needs of its Trainer."""

from typing import TYPE_CHECKING

import torch
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy, SingleDeviceStrategy
from torch import nn

from ..core.errors import Checks

if TYPE_CHECKING:
    from .module import SolverModule


def check_trainer(module: "SolverModule") -> None:
    trainer = module.trainer
    with Checks(module) as check:
        check.that(
            trainer.precision in ("32-true", "64-true", "bf16-mixed"),
            f"Precision {trainer.precision} loses the second derivatives; use bf16-mixed or 32-true.",
        )
        strategy, sharded = trainer.strategy, isinstance(trainer.strategy, ModelParallelStrategy)
        check.that(
            sharded
            or (
                isinstance(strategy, SingleDeviceStrategy | DDPStrategy) and "DeepSpeed" not in type(strategy).__name__
            ),
            f"{type(strategy).__name__} hides the parameters from the solver; use `ddp`, or `bl.Sharded()` to shard.",
        )
        check.that(
            not sharded or module._bl_shards is not None,
            "Its `configure_model` hides the one that shards; end it with `super().configure_model()`, and leave "
            "`fully_shard` to that.",
        )
        check.that(
            not any(isinstance(child, nn.SyncBatchNorm) for child in module.modules()),
            "SyncBatchNorm hangs on uneven shares; use plain batch norm, which the workers keep equal.",
        )
        kinds = {parameter.dtype for group in module._bl_groups() for parameter in group}
        check.that(
            kinds in ({torch.float32}, {torch.float64}),
            f"The parameters are {sorted(map(str, kinds))}; make all float32, or all float64.",
        )
