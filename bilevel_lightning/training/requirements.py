"""What a module needs of its Trainer."""

from typing import Any

import torch
from lightning import Callback, Trainer
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy, SingleDeviceStrategy
from torch import nn
from torch.nn.parameter import is_lazy

from ..core.errors import BilevelError, Checks
from ..engine.variables import Groups
from ..runtime.installation import require_torch_for_shards, require_usable
from ..runtime.logging import remark
from ..runtime.precision import chosen_precision, has_bfloat16
from .strategy import shard_count


def refuse_lazy_layers(module: nn.Module) -> None:
    if lazy := [name for name, weight in module.named_parameters() if is_lazy(weight)]:
        raise BilevelError(
            f"`{lazy[0]}` belongs to a lazy layer, and is not initialised yet. Run the network once on a batch "
            "before you build the module."
        )


def require_installation(trainer: object) -> None:
    """It is asked when a module meets its Trainer, and so before any data is read."""
    if isinstance(trainer, Trainer):
        require_usable(trainer.strategy.root_device)
        if isinstance(trainer.strategy, ModelParallelStrategy):
            require_torch_for_shards()
            shard_count(trainer.strategy)


def hide_clipping(trainer: Any) -> None:
    """Lightning refuses to clip for a module that takes its own steps. The solver does it, so it is not told."""
    if getattr(trainer, "gradient_clip_val", None) and trainer.state.fn == "fit":
        trainer._hidden_clip, trainer.gradient_clip_val = trainer.gradient_clip_val, None


def clipping(trainer: Trainer) -> tuple[float, str] | None:
    bound = trainer.gradient_clip_val or getattr(trainer, "_hidden_clip", None)
    return (bound, "value" if trainer.gradient_clip_algorithm == "value" else "norm") if bound else None


def check_trainer(trainer: Trainer, layers: nn.Module, groups: Groups) -> None:
    if hidden := vars(trainer).pop("_hidden_clip", None):  # Lightning's check is over
        trainer.gradient_clip_val = hidden
    refuse_lazy_layers(layers)
    with Checks(layers) as check:
        strategy, sharded = trainer.strategy, isinstance(trainer.strategy, ModelParallelStrategy)
        check.that(
            sharded
            or (
                isinstance(strategy, SingleDeviceStrategy | DDPStrategy) and "DeepSpeed" not in type(strategy).__name__
            ),
            f"{type(strategy).__name__} hides the parameters from the solver; use `ddp`, or `bl.Sharded()` to shard.",
        )
        check.that(
            not any(isinstance(child, nn.SyncBatchNorm) for child in layers.modules()),
            "SyncBatchNorm hangs on uneven shares; use plain batch norm, which the workers keep equal.",
        )
        kinds = {parameter.dtype for group in groups for parameter in group}
        check.that(
            kinds in ({torch.float32}, {torch.float64}),
            f"The parameters are {sorted(map(str, kinds))}; make all float32, or all float64.",
        )


def check_precision(trainer: Trainer, *, bears_float16: bool) -> None:
    precision, device = trainer.precision, trainer.strategy.root_device
    if precision not in ("32-true", "64-true", "bf16-mixed") and not (precision == "16-mixed" and bears_float16):
        raise BilevelError(
            f"Precision {precision} loses the second derivatives; use bf16-mixed or 32-true. Only the few-shot methods "
            "that adapt a head take 16-mixed."
        )
    if precision == "16-mixed":  # the step scales its own losses, and Lightning's scaler would look for `.grad`
        vars(trainer.precision_plugin)["scaler"] = None
    elif device.type != "cpu":
        chosen_precision(precision, device)
    elif precision == "bf16-mixed" and not has_bfloat16(device):
        remark("This CPU has no instructions for bfloat16, so the precision 32-true is up to ten times as quick.")


def callbacks_of(trainer: Trainer) -> list[Callback]:
    """The list itself, which Lightning sets from outside the class."""
    return vars(trainer)["callbacks"]
