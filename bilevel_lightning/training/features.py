"""Those of Lightning's features that cannot work here, each with what to use in its place.

docs/lightning.md has the whole table, and a test holds it against Lightning's source.
"""

import inspect

from lightning.pytorch import Callback, LightningModule, Trainer, callbacks

from ..core.errors import BilevelError
from ..runtime.logging import warn
from .overrides import is_ours
from .requirements import callbacks_of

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
    if not is_ours(owner) and code and not code.co_freevars and {"training_step", "super"}.isdisjoint(code.co_names):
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
