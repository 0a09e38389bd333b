"""What changes in a Trainer when one of our modules meets it."""

from functools import partial
from typing import Any

from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, RichProgressBar

from .features import refuse_unworkable
from .requirements import callbacks_of, hide_clipping, require_installation
from .threads import take_turns


def attach(trainer: Trainer, module: Any) -> None:
    take_turns(trainer)
    require_installation(trainer)
    if trainer.state.fn != "fit":
        return
    refuse_unworkable(trainer, module)
    hide_clipping(trainer)
    if module.starts_trained:  # whose layers are in evaluation mode on purpose
        vars(trainer.fit_loop)["_warn_if_modules_in_eval_mode"] = _no_warning
    if trainer.accumulate_grad_batches != 1:
        _add(trainer, _Accumulation(trainer))
    if module.solver.output == "random":
        _add(trainer, _OutputRule())
    bar: Any = trainer.progress_bar_callback
    if getattr(type(bar), "_get_train_description", None) is RichProgressBar._get_train_description:
        bar._get_train_description = partial(_bar_title, bar)


def _no_warning() -> None:
    pass


def _add(trainer: Trainer, callback: Callback) -> None:
    """In place of an earlier one of its kind, and before those that write checkpoints."""
    present = callbacks_of(trainer)
    present[:] = [other for other in present if type(other) is not type(callback)]
    present.insert(
        next((i for i, other in enumerate(present) if isinstance(other, Checkpoint)), len(present)), callback
    )


class _OutputRule(Callback):
    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.load_random_iterate()


class _Accumulation(Callback):
    """Lightning refuses to accumulate for a module that takes its own steps, so during a fit it is not told."""

    def __init__(self, trainer: Trainer) -> None:
        self.factor, trainer.accumulate_grad_batches = trainer.accumulate_grad_batches, 1

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: object) -> None:
        trainer.accumulate_grad_batches = self.factor
        vars(trainer)["callbacks"] = [other for other in callbacks_of(trainer) if other is not self]

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, None)


def accumulation(trainer: Trainer) -> int:
    """`accumulate_grad_batches`, as the user gave it."""
    hidden = (callback.factor for callback in callbacks_of(trainer) if isinstance(callback, _Accumulation))
    return next(hidden, trainer.accumulate_grad_batches)


def _bar_title(bar: RichProgressBar, epoch: int) -> str:
    """Lightning's own says "Epoch 0/-2" when steps bound the run."""
    if (bar.trainer.max_epochs or 0) > 0:
        return RichProgressBar._get_train_description(bar, epoch)
    whole_run = bar.trainer.num_training_batches >= bar.trainer.max_steps > 0
    return ("Training" if whole_run else f"Epoch {epoch}").ljust(len(bar.validation_description))
