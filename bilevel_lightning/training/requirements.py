"""What a module needs of its Trainer."""

from typing import TYPE_CHECKING

import torch
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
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
        check.that(
            isinstance(trainer.strategy, SingleDeviceStrategy | DDPStrategy)
            and "DeepSpeed" not in type(trainer.strategy).__name__,
            f"{type(trainer.strategy).__name__} shards the parameters; use the `ddp` strategy.",
        )
        check.that(
            not any(isinstance(child, nn.SyncBatchNorm) for child in module.modules()),
            "SyncBatchNorm hangs on uneven shares; use plain batch norm, which the workers keep equal.",
        )
        kinds = {parameter.dtype for group in module._groups() for parameter in group}
        check.that(
            kinds in ({torch.float32}, {torch.float64}),
            f"The parameters are {sorted(map(str, kinds))}; make all float32, or all float64.",
        )
