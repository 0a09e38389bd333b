"""Lightning's hooks are empty, so subclasses write them without calling `super()`. Ours must run all the same.

Lightning's own changes to what all threads share, made to wait until no other thread is in a step.

Evaluation mode under Lightning, for layers whose `eval()` does things, such as merging a LoRA update.

Lightning calls `eval()` before an evaluation, and afterwards only sets the flags back. Callbacks swap and save the
weights in between. So only the flags change for the whole evaluation, and the layers follow for each batch.

What changes in a Trainer when one of our modules meets it.
"""

import functools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, RichProgressBar
from torch.nn.parallel import DistributedDataParallel

from ..runtime.forward import acts_on_mode_change, change_modes, flags_made_real, modes_of, set_flags
from ..runtime.randomness import process_lock

Hook = Callable[..., Any]


def is_overridden(method: object, base: type) -> bool:
    """Whether a module's bound `method` is not one that `base` wrote."""
    return getattr(method, "__func__", None) not in vars(base).values()


def is_ours(kind: type) -> bool:
    return kind.__module__.partition(".")[0] in ("bilevel_lightning", "bilevel_tasks")


def complete_hooks(kind: type, names: Iterable[str]) -> None:
    """Makes each of these hooks of a user's class end with ours, unless it has called ours itself."""
    for name in names:
        written = getattr(kind, name)
        if is_ours(kind):
            if name in vars(kind):
                setattr(kind, name, _counted(written, name))
        elif not getattr(written, "_ends_with_ours", False):
            ours = next(vars(base)[name] for base in kind.__mro__ if is_ours(base) and name in vars(base))
            setattr(kind, name, _followed_by(written, ours, name))


def _calls(owner: object) -> Counter[str]:
    return vars(owner).setdefault("_our_hook_calls", Counter())


def _counted(ours: Hook, name: str) -> Hook:
    @functools.wraps(ours)
    def hook(self: object, *arguments: object, **named: object) -> object:
        _calls(self)[name] += 1
        return ours(self, *arguments, **named)

    vars(hook)["_ends_with_ours"] = True
    return hook


def _followed_by(written: Hook, ours: Hook, name: str) -> Hook:
    @functools.wraps(written)
    def hook(self: object, *arguments: object, **named: object) -> object:
        before = _calls(self)[name]
        result = written(self, *arguments, **named)
        if _calls(self)[name] != before:
            return result
        our_result = ours(self, *arguments, *named.values())
        return our_result | (result or {}) if isinstance(our_result, dict) else result

    vars(hook)["_ends_with_ours"] = True
    return hook


def hide_clipping(trainer: Any) -> None:
    """Lightning refuses to clip for a module that takes its own steps. The solver does it, so it is not told."""
    if getattr(trainer, "gradient_clip_val", None) and trainer.state.fn == "fit":
        trainer._hidden_clip, trainer.gradient_clip_val = trainer.gradient_clip_val, None


def clipping(trainer: Trainer) -> tuple[float, str] | None:
    bound = trainer.gradient_clip_val or getattr(trainer, "_hidden_clip", None)
    return (bound, "value" if trainer.gradient_clip_algorithm == "value" else "norm") if bound else None


def callbacks_of(trainer: Trainer) -> list[Callback]:
    """The list itself, which Lightning sets from outside the class."""
    return vars(trainer)["callbacks"]


def drop_ddp_wrapper(trainer: Trainer) -> None:
    """DDP has made the workers equal by now. Its reducer would stay idle, with buckets as large as the model."""
    if isinstance(wrapper := trainer.strategy.model, DistributedDataParallel):
        trainer.strategy.model = wrapper.module


class _Turns:
    """Lightning puts the generators back between its sanity check and its loop, where it has no hook."""

    def __init__(self, trainer: Any) -> None:
        self._sanity_check, self._setup_data = trainer._run_sanity_check, trainer.fit_loop.setup_data
        self._default_type = trainer.precision_plugin.tensor_init_context
        self._holding = False

    def sanity_check(self) -> None:
        self._sanity_check()
        self._holding = process_lock().acquire()

    def setup_data(self) -> None:
        """The first thing that the loop does."""
        if self._holding:
            self._holding = False
            process_lock().release()
        self._setup_data()

    @contextmanager
    def default_type(self) -> Iterator[None]:
        with process_lock(), self._default_type():
            yield


def take_turns(trainer: Any) -> None:
    if "_run_sanity_check" in vars(trainer):
        return
    turns = _Turns(trainer)
    trainer._run_sanity_check, trainer.fit_loop.setup_data = turns.sanity_check, turns.setup_data
    if trainer.precision == "64-true":
        trainer.precision_plugin.tensor_init_context = turns.default_type


_HOOKS = ("on_validation_model_eval", "on_test_model_eval", "on_predict_model_eval")


def change_flags_alone(kind: type) -> None:
    for name in _HOOKS:
        if not getattr(written := getattr(kind, name), "_changes_flags_alone", False):
            setattr(kind, name, _undone(written))


def _undone(written: Hook) -> Hook:
    @functools.wraps(written)
    def hook(module: Any) -> None:
        actual = modes_of(module)
        written(module)
        module.run_record.actual_modes = actual if any(map(acts_on_mode_change, actual)) else {}
        if module.run_record.actual_modes:
            shown = modes_of(module)
            change_modes(actual)
            set_flags(shown)

    vars(hook)["_changes_flags_alone"] = True
    return hook


def modes_as_flagged(module: Any) -> AbstractContextManager[None]:
    """Around the passes of one batch."""
    actual, trainer = module.run_record.actual_modes, module._trainer
    if actual and trainer is not None and (trainer.evaluating or trainer.sanity_checking or trainer.predicting):
        return flags_made_real(actual)
    return nullcontext()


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
