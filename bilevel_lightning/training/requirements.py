"""What a module requires of its Trainer, and the refusal of those Lightning features that cannot work with a solver.

Each refusal names what to use instead. docs/lightning.md has the whole table, and a test holds it against Lightning.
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
from ..runtime.processes import track_workers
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
    started_workers,
)
from .strategy import shard_count
from .watchdog import watch

REFUSED_CALLBACKS: dict[type, str] = {
    callbacks.StochasticWeightAveraging: "Use `WeightAveraging` or `EMAWeightAveraging`",
    callbacks.GradientAccumulationScheduler: "Set the solver's batch sizes, and `micro_batch` for the memory",
    callbacks.BatchSizeFinder: "The solver sets the batch sizes, and its `micro_batch` the memory",
    callbacks.LearningRateFinder: "`bilevel-lightning compare` searches step sizes",
}
_GRADIENT_REMEDY = "No gradient is kept in `.grad`. Clip with `gradient_clip_val`, and read the norms under `solver/`"
_STEP_REMEDY = "Give the solver a `mirror` or a `regularizer`, or act after a step in `on_train_batch_end`"
REFUSED_HOOKS = {
    "backward": _GRADIENT_REMEDY,
    "on_before_backward": _GRADIENT_REMEDY,
    "on_after_backward": _GRADIENT_REMEDY,
    "on_before_optimizer_step": _GRADIENT_REMEDY,
    "configure_gradient_clipping": _GRADIENT_REMEDY,
    "on_before_zero_grad": _STEP_REMEDY,
    "optimizer_step": _STEP_REMEDY,
    "optimizer_zero_grad": _STEP_REMEDY,
    "lr_scheduler_step": "Give the solver a `schedule`",
}


def refuse_lazy_layers(module: nn.Module) -> None:
    """Raises if a lazy layer has not been initialised yet."""
    if lazy := [name for name, weight in module.named_parameters() if is_lazy(weight)]:
        raise BilevelError(
            f"`{lazy[0]}` belongs to a lazy layer, and is not initialised yet. Run the network once on a batch "
            "before you build the module."
        )


def require_installation(trainer: object) -> None:
    """Raises if the installed torch cannot serve the Trainer's device or strategy. It runs before any data is read."""
    if isinstance(trainer, Trainer):
        require_usable(trainer.strategy.root_device)
        if isinstance(trainer.strategy, ModelParallelStrategy):
            require_torch_for_shards()
            shard_count(trainer.strategy)


def check_trainer(trainer: Trainer, layers: nn.Module, groups: Groups) -> None:
    """Restores the Trainer's clipping, and raises if the strategy, a layer or the parameters' types cannot work."""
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
            "SyncBatchNorm hangs when the workers' batches are uneven; use plain batch norm, whose statistics are "
            "averaged over the workers.",
        )
        dtypes = {parameter.dtype for group in groups for parameter in group}
        check.that(
            dtypes in ({torch.float32}, {torch.float64}),
            f"The parameters are {sorted(map(str, dtypes))}; make all float32, or all float64.",
        )


def check_precision(trainer: Trainer, *, supports_float16: bool) -> None:
    """Raises for a precision that loses the second derivatives, and prepares the Trainer for `16-mixed`."""
    precision, device = trainer.precision, trainer.strategy.root_device
    if precision not in ("32-true", "64-true", "bf16-mixed") and not (precision == "16-mixed" and supports_float16):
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


def refuse_unworkable(trainer: Trainer, module: LightningModule) -> None:
    """Raises, before a fit, for the settings, hooks and callbacks that need an ordinary optimizer."""
    cls = type(module)
    if vars(trainer)["overfit_batches"]:
        raise BilevelError(
            "`overfit_batches` cannot repeat batches that the solver draws. Give the data module a few samples alone."
        )
    for name, remedy in REFUSED_HOOKS.items():
        if getattr(cls, name) is not getattr(LightningModule, name):
            raise BilevelError(f"`{cls.__name__}.{name}` would do nothing, since the solver takes the steps. {remedy}.")
    _require_solver_step(cls)
    for callback in callbacks_of(trainer):
        _check_callback(callback)


def _require_solver_step(cls: type) -> None:
    """Raises for an override of `training_step` whose code plainly never calls the inherited one."""
    owner = next(base for base in cls.__mro__ if "training_step" in vars(base))
    code = getattr(inspect.unwrap(vars(owner)["training_step"]), "__code__", None)
    if has_essential_hooks(owner) or code is None or code.co_freevars:
        return
    if {"training_step", "super"}.isdisjoint(code.co_names):
        raise BilevelError(
            f"`{cls.__name__}.training_step` takes the place of the solver's step. Write `lower_loss` and "
            "`upper_loss`, and if you keep it, return `super().training_step(batch, batch_idx)`."
        )


def _check_callback(callback: Callback) -> None:
    cls = type(callback)
    for refused, remedy in REFUSED_CALLBACKS.items():
        if isinstance(callback, refused):
            raise BilevelError(f"{refused.__name__} needs an optimizer that takes the steps itself. {remedy}.")
    for name, remedy in REFUSED_HOOKS.items():
        hook = vars(callback).get(name, getattr(cls, name, None))
        if hook is not getattr(Callback, name, None) and not hook.__module__.startswith("lightning."):
            warn(f"`{cls.__name__}.{name}` does nothing, since the solver takes the steps. {remedy}.")


def wants_shards(trainer: Trainer) -> bool:
    """Returns whether the Trainer's strategy shards the network."""
    return isinstance(trainer.strategy, ModelParallelStrategy)


def check_sharding(check: Checks, trainer: Trainer, layers: nn.Module) -> None:
    """Adds to `check` what any sharded run requires of the callbacks and the layers."""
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
    if trainer.world_size > 1:
        track_workers(started_workers(trainer))
        watch(trainer)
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
