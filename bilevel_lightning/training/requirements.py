"""What a module needs of its Trainer.

Those of Lightning's features that cannot work here, each with what to use in its place.

docs/lightning.md has the whole table, and a test holds it against Lightning's source.

A network made ready to train under a Trainer's strategy.
"""

import inspect
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch import callbacks
from lightning.pytorch.callbacks import WeightAveraging
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy, SingleDeviceStrategy
from torch import nn
from torch.nn.parameter import is_lazy

from ..core.errors import BilevelError, Checks
from ..core.solvers.base import Solver
from ..engine.variables import Groups
from ..parallel.sharding.local_shards import is_sharded
from ..runtime.installation import require_torch_for_shards, require_usable
from ..runtime.logging import remark, warn
from ..runtime.precision import chosen_precision, has_bfloat16
from .lightning_patches import (
    add_callback,
    callbacks_of,
    disable_grad_scaler,
    fix_rich_bar_title,
    has_essential_hooks,
    hide_accumulation,
    hide_clipping,
    lock_global_state,
    restore_clipping,
    silence_eval_mode_warning,
)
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


def check_trainer(trainer: Trainer, layers: nn.Module, groups: Groups) -> None:
    restore_clipping(trainer)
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
    if precision == "16-mixed":
        disable_grad_scaler(trainer)
    elif device.type != "cpu":
        chosen_precision(precision, device)
    elif precision == "bf16-mixed" and not has_bfloat16(device):
        remark("This CPU has no instructions for bfloat16, so the precision 32-true is up to ten times as quick.")


REFUSED_CALLBACKS: dict[type, str] = {
    callbacks.StochasticWeightAveraging: "Use `WeightAveraging` or `EMAWeightAveraging`",
    callbacks.GradientAccumulationScheduler: "Set the solver's batch sizes, and `micro_batch` for the memory",
    callbacks.BatchSizeFinder: "The solver sets the batch sizes, and its `micro_batch` the memory",
    callbacks.LearningRateFinder: "`bilevel-lightning compare` searches step sizes",
}
_GRADIENTS = "No gradient is kept in `.grad`. Clip with `gradient_clip_val`, and read the norms under `solver/`"
_STEP = "Give the solver a `mirror` or a `regularizer`, or act after a step in `on_train_batch_end`"
REFUSED_HOOKS = {
    "backward": _GRADIENTS,
    "on_before_backward": _GRADIENTS,
    "on_after_backward": _GRADIENTS,
    "on_before_optimizer_step": _GRADIENTS,
    "configure_gradient_clipping": _GRADIENTS,
    "on_before_zero_grad": _STEP,
    "optimizer_step": _STEP,
    "optimizer_zero_grad": _STEP,
    "lr_scheduler_step": "Give the solver a `schedule`",
}


def refuse_unworkable(trainer: Trainer, module: LightningModule) -> None:
    """Before a fit."""
    kind = type(module)
    if vars(trainer)["overfit_batches"]:
        raise BilevelError(
            "`overfit_batches` cannot repeat batches that the solver draws. Give the data module a few samples alone."
        )
    for name, remedy in REFUSED_HOOKS.items():
        if getattr(kind, name) is not getattr(LightningModule, name):
            raise BilevelError(
                f"`{kind.__name__}.{name}` would do nothing, since the solver takes the steps. {remedy}."
            )
    _require_our_step(kind)
    for callback in callbacks_of(trainer):
        _check_callback(callback)


def _require_our_step(kind: type) -> None:
    """Only a method that can be seen not to reach ours is refused."""
    owner = next(base for base in kind.__mro__ if "training_step" in vars(base))
    code = getattr(inspect.unwrap(vars(owner)["training_step"]), "__code__", None)
    if has_essential_hooks(owner) or code is None or code.co_freevars:
        return
    if {"training_step", "super"}.isdisjoint(code.co_names):
        raise BilevelError(
            f"`{kind.__name__}.training_step` takes the place of the solver's step. Write `lower_loss` and "
            "`upper_loss`, and if you keep it, return `super().training_step(batch, batch_idx)`."
        )


def _check_callback(callback: Callback) -> None:
    kind = type(callback)
    for refused, remedy in REFUSED_CALLBACKS.items():
        if isinstance(callback, refused):
            raise BilevelError(f"{refused.__name__} needs an optimizer that takes the steps itself. {remedy}.")
    for name, remedy in REFUSED_HOOKS.items():
        written = vars(callback).get(name, getattr(kind, name, None))
        if written is not getattr(Callback, name, None) and not written.__module__.startswith("lightning."):
            warn(f"`{kind.__name__}.{name}` does nothing, since the solver takes the steps. {remedy}.")


def wants_shards(trainer: Trainer) -> bool:
    return isinstance(trainer.strategy, ModelParallelStrategy)


def check_sharding(check: Checks, trainer: Trainer, layers: nn.Module) -> None:
    check.that(
        not any(isinstance(callback, WeightAveraging) for callback in callbacks_of(trainer)),
        "Weight averaging keeps a whole copy of the network on each worker; leave it out, or train without sharding.",
    )
    check.that(
        not is_sharded(layers),
        "It has sharded parameters already; leave `fully_shard` out, and give `bl.Sharded` the `blocks`.",
    )


class _LoadRandomIterate(Callback):
    """Ends the fit of a solver with `output="random"` by loading its random iterate."""

    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.load_random_iterate()


def attach(trainer: Trainer, module: LightningModule, solver: Solver, *, starts_trained: bool) -> None:
    """Checks and adjusts a Trainer when it is given the module, which is before Lightning's own checks."""
    lock_global_state(trainer)
    require_installation(trainer)
    if trainer.state.fn != "fit":
        return
    refuse_unworkable(trainer, module)
    hide_clipping(trainer)
    if starts_trained:  # Pretrained layers are in evaluation mode on purpose.
        silence_eval_mode_warning(trainer)
    hide_accumulation(trainer)
    if solver.output == "random":
        add_callback(trainer, _LoadRandomIterate())
    fix_rich_bar_title(trainer)
