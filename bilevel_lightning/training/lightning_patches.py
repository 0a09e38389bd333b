"""The places where this package works around Lightning or uses its private names.

No other file writes to Lightning's private state. `tests/training/test_lightning_patches.py` holds every private name
that is used here against the installed Lightning, so read that test first when you raise the supported version.
"""

import functools
import math
import subprocess
import weakref
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from datetime import timedelta
from typing import Any, TypeVar

from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.cloud_io import _load
from lightning.pytorch.callbacks import Checkpoint, RichProgressBar, Timer
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.strategies import DDPStrategy, ModelParallelStrategy, Strategy
from lightning.pytorch.strategies.launchers import _SubprocessScriptLauncher
from torch.distributed.constants import default_pg_timeout
from torch.nn.parallel import DistributedDataParallel

from ..runtime.randomness import process_lock
from ..runtime.training_modes import acts_on_mode_change, change_modes, flags_made_real, modes_of, set_flags

Hook = Callable[..., Any]
StrategyT = TypeVar("StrategyT", bound=Strategy)

_EVAL_MODE_HOOKS = ("on_validation_model_eval", "on_test_model_eval", "on_predict_model_eval")
_classes_with_essential_hooks: weakref.WeakSet[type] = weakref.WeakSet()


# Values for which Lightning has no public, typed accessor.


def trainer_of(module: LightningModule) -> Trainer | None:
    """Returns the module's Trainer, or `None` where `module.trainer` would raise."""
    return module._trainer


def datamodule_of(trainer: Trainer) -> Any:
    """Returns the Trainer's data module, or `None` if it has none."""
    return vars(trainer).get("datamodule")


def callbacks_of(trainer: Trainer) -> list[Callback]:
    """Returns the Trainer's own list of callbacks, so that changes to the list take effect."""
    return vars(trainer)["callbacks"]


def timer_seconds(timer: Timer) -> float | None:
    """Returns the whole duration that the timer allows."""
    return timer._duration


def log_model_setting(logger: WandbLogger) -> bool | str:
    """Returns the `log_model` argument that the logger was given."""
    return logger._log_model


def saves_distributed_checkpoint(strategy: ModelParallelStrategy) -> bool:
    """Returns the `save_distributed_checkpoint` argument that the strategy was given."""
    return strategy._save_distributed_checkpoint


def timeout_of(strategy: Strategy) -> timedelta:
    """Returns how long the strategy lets a worker wait for the others."""
    given = strategy._timeout if isinstance(strategy, DDPStrategy | ModelParallelStrategy) else None
    return given or default_pg_timeout


def started_workers(trainer: Trainer) -> list[subprocess.Popen[bytes]]:
    """Returns the launcher's own list of the workers that this process has started."""
    launcher = trainer.strategy.launcher
    return launcher.procs if isinstance(launcher, _SubprocessScriptLauncher) else []


def batches_begun(trainer: Trainer) -> int:
    """Returns a count that changes with each batch of training, validation or testing."""
    training = trainer.fit_loop.epoch_loop
    loops: list[Any] = [training, training.val_loop, trainer.validate_loop, trainer.test_loop]
    return sum(loop.batch_progress.total.ready for loop in loops)


def load_without_weights(source: Any, weights_only: bool | None) -> dict[str, Any]:
    """Reads a checkpoint from any path, URL or open file that Lightning accepts, with tensors on the meta device."""
    return _load(source, map_location="meta", weights_only=weights_only)


# Essential hooks. Lightning's hooks are empty, so users override them without calling `super()`. A few hooks of our
# base classes must run all the same.


def is_overridden(method: object, base: type) -> bool:
    """Returns whether a bound method is something other than a function that `base` defines."""
    return getattr(method, "__func__", None) not in vars(base).values()


def has_essential_hooks(cls: type) -> bool:
    """Returns whether this very class, and not only a base of it, was declared with `essential_hooks=True`."""
    return cls in _classes_with_essential_hooks


def complete_hooks(cls: type, names: Iterable[str], *, essential: bool) -> None:
    """Wraps a new class's hooks so that the essential ones run, even under an override that omits `super()`.

    Args:
        cls: A module's or a data module's class.
        names: The hooks to wrap.
        essential: Whether the class's own versions of these hooks are essential. If not, each of them is followed by
            the nearest essential one among its bases, unless it has called an essential one itself.
    """
    essential = essential or cls.__module__.startswith(("bilevel_lightning.", "bilevel_tasks."))
    if essential:
        _classes_with_essential_hooks.add(cls)
    for name in names:
        hook = getattr(cls, name)
        if essential:
            if name in vars(cls):
                setattr(cls, name, _counting_calls(hook, name))
        elif not getattr(hook, "_runs_essential_hook", False):
            base = next(base for base in cls.__mro__ if has_essential_hooks(base) and name in vars(base))
            setattr(cls, name, _followed_by(hook, vars(base)[name], name))


def _call_counts(owner: object) -> Counter[str]:
    return vars(owner).setdefault("_essential_hook_calls", Counter())


def _counting_calls(essential: Hook, name: str) -> Hook:
    @functools.wraps(essential)
    def hook(self: object, *args: object, **kwargs: object) -> object:
        _call_counts(self)[name] += 1
        return essential(self, *args, **kwargs)

    vars(hook)["_runs_essential_hook"] = True
    return hook


def _followed_by(override: Hook, essential: Hook, name: str) -> Hook:
    @functools.wraps(override)
    def hook(self: object, *args: object, **kwargs: object) -> object:
        calls_before = _call_counts(self)[name]
        result = override(self, *args, **kwargs)
        if _call_counts(self)[name] != calls_before:
            return result
        base_result = essential(self, *args, *kwargs.values())
        return base_result | (result or {}) if isinstance(base_result, dict) else result

    vars(hook)["_runs_essential_hook"] = True
    return hook


# Evaluation mode. Some layers act in `eval()`, for example by merging a LoRA update into their weights. Lightning calls
# `eval()` before an evaluation and afterwards only restores the `training` flags, while callbacks swap and save weights
# in between. So only the flags change for the whole evaluation, and `eval()` and `train()` run around each batch.


def defer_eval_mode(cls: type) -> None:
    """Wraps a module class's `on_*_model_eval` hooks so that they leave only the `training` flags changed."""
    for name in _EVAL_MODE_HOOKS:
        if not getattr(hook := getattr(cls, name), "_defers_eval_mode", False):
            setattr(cls, name, _changing_only_flags(hook))


def _changing_only_flags(original: Hook) -> Hook:
    @functools.wraps(original)
    def hook(module: Any) -> None:
        actual = modes_of(module)
        original(module)
        module.run_record.actual_modes = actual if any(map(acts_on_mode_change, actual)) else {}
        if module.run_record.actual_modes:
            requested = modes_of(module)
            change_modes(actual)
            set_flags(requested)

    vars(hook)["_defers_eval_mode"] = True
    return hook


def modes_as_flagged(module: Any) -> AbstractContextManager[None]:
    """Returns a context for one evaluation batch, in which each layer really is in the mode that its flag shows."""
    actual, trainer = module.run_record.actual_modes, trainer_of(module)
    if actual and trainer is not None and (trainer.evaluating or trainer.sanity_checking or trainer.predicting):
        return flags_made_real(actual)
    return nullcontext()


# Threads. Lightning changes the global generators and the default dtype, which a step in another thread relies on.


class _GlobalStateLock:
    """Wrappers for the Trainer's methods that hold the process lock while Lightning changes global state.

    Lightning restores the generators between its sanity check and its fit loop, where it calls no hook. So the lock is
    taken when the sanity check ends, and released in `setup_data`, which is the loop's first call.
    """

    def __init__(self, trainer: Trainer) -> None:
        self._sanity_check, self._setup_data = trainer._run_sanity_check, trainer.fit_loop.setup_data
        self._tensor_init_context = trainer.precision_plugin.tensor_init_context
        self._is_held = False

    def sanity_check(self) -> None:
        self._sanity_check()
        self._is_held = process_lock().acquire()

    def setup_data(self) -> None:
        if self._is_held:
            self._is_held = False
            process_lock().release()
        self._setup_data()

    @contextmanager
    def tensor_init_context(self) -> Iterator[None]:
        with process_lock(), self._tensor_init_context():
            yield


def lock_global_state(trainer: Trainer) -> None:
    """Makes the Trainer wait with its changes to global state until no other thread is in a step."""
    if "_run_sanity_check" in vars(trainer):
        return
    lock = _GlobalStateLock(trainer)
    vars(trainer)["_run_sanity_check"] = lock.sanity_check
    vars(trainer.fit_loop)["setup_data"] = lock.setup_data
    if trainer.precision == "64-true":
        vars(trainer.precision_plugin)["tensor_init_context"] = lock.tensor_init_context


# Manual optimization. Lightning refuses gradient clipping and accumulation under it, so those settings are hidden from
# its checks. The solver clips, and the sampler enlarges the batches.


def hide_clipping(trainer: Trainer) -> None:
    """Hides `gradient_clip_val` until `restore_clipping` is called."""
    if trainer.gradient_clip_val:
        vars(trainer)["_hidden_clip"], trainer.gradient_clip_val = trainer.gradient_clip_val, None


def restore_clipping(trainer: Trainer) -> None:
    """Puts `gradient_clip_val` back, once Lightning has checked its configuration."""
    if hidden := vars(trainer).pop("_hidden_clip", None):
        trainer.gradient_clip_val = hidden


def clipping(trainer: Trainer) -> tuple[float, str] | None:
    """Returns the user's clipping threshold and algorithm ("norm" or "value"), or `None` without clipping."""
    threshold = trainer.gradient_clip_val or vars(trainer).get("_hidden_clip")
    return (threshold, "value" if trainer.gradient_clip_algorithm == "value" else "norm") if threshold else None


class _HiddenAccumulation(Callback):
    """Holds `accumulate_grad_batches` during a fit, and gives it back to the Trainer at the end."""

    def __init__(self, trainer: Trainer) -> None:
        self.factor, trainer.accumulate_grad_batches = trainer.accumulate_grad_batches, 1

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: object) -> None:
        trainer.accumulate_grad_batches = self.factor
        # Lightning is iterating over the present list, so it is replaced and not changed.
        vars(trainer)["callbacks"] = [other for other in callbacks_of(trainer) if other is not self]

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self.teardown(trainer, pl_module, None)


def hide_accumulation(trainer: Trainer) -> None:
    """Hides `accumulate_grad_batches` until the fit ends."""
    if trainer.accumulate_grad_batches != 1:
        add_callback(trainer, _HiddenAccumulation(trainer))


def accumulation(trainer: Trainer) -> int:
    """Returns `accumulate_grad_batches` as the user gave it."""
    hidden = (callback.factor for callback in callbacks_of(trainer) if isinstance(callback, _HiddenAccumulation))
    return next(hidden, trainer.accumulate_grad_batches)


def disable_grad_scaler(trainer: Trainer) -> None:
    """Removes the scaler of `16-mixed`. It would look for `.grad`, and the step scales its own losses."""
    vars(trainer.precision_plugin)["scaler"] = None


# Strategies.


def drop_ddp_wrapper(trainer: Trainer) -> None:
    """Unwraps the module once DDP has broadcast its weights.

    The step does its own all-reduce, so DDP's reducer would stay idle, with buckets as large as the model.
    """
    if isinstance(wrapper := trainer.strategy.model, DistributedDataParallel):
        trainer.strategy.model = wrapper.module


def replace_strategy(trainer: Trainer, cls: type[StrategyT]) -> StrategyT:
    """Gives the Trainer a strategy of another class, and returns it.

    The old and the new strategy share one `__dict__`, so a user's reference to the old one stays up to date.
    """
    strategy = object.__new__(cls)
    strategy.__dict__ = vars(trainer.strategy)
    trainer._accelerator_connector.strategy = strategy
    return strategy


# W&B. The logger starts its run at the first access to `experiment`, with the arguments that it was built with.


def set_wandb_id(logger: WandbLogger, run_id: str | None) -> None:
    """Sets the id of the run that the logger starts next. Its `version` stays as the user gave it."""
    logger._wandb_init["id"] = run_id


@contextmanager
def wandb_defaults(logger: WandbLogger, defaults: Mapping[str, str]) -> Iterator[None]:
    """Lets the logger start its runs with these arguments of `wandb.init`, where it was given none."""
    added = {key: value for key, value in defaults.items() if not logger._wandb_init.get(key)}
    logger._wandb_init.update(added)
    try:
        yield
    finally:
        logger._wandb_init.update(dict.fromkeys(added))


def replace_log_metrics(logger: WandbLogger, method: Hook) -> None:
    """Makes the Trainer call `method` with each row of metrics, in the place of the logger's own method."""
    vars(logger)["log_metrics"] = method


def replace_wandb_run(logger: WandbLogger, run: Any) -> None:
    """Gives the logger another W&B run, or with `None` lets it start a new one."""
    logger._experiment = run


# The fit loop and its callbacks.


def add_callback(trainer: Trainer, callback: Callback) -> None:
    """Inserts a callback before those that write checkpoints, and removes any earlier one of its class."""
    callbacks = callbacks_of(trainer)
    callbacks[:] = [other for other in callbacks if type(other) is not type(callback)]
    position = next((i for i, other in enumerate(callbacks) if isinstance(other, Checkpoint)), len(callbacks))
    callbacks.insert(position, callback)


@contextmanager
def full_sanity_check(trainer: Trainer) -> Iterator[None]:
    """Makes the sanity check of a fit inside the context cover all the validation data."""
    steps = vars(trainer)["num_sanity_val_steps"]
    vars(trainer)["num_sanity_val_steps"] = math.inf
    try:
        yield
    finally:
        vars(trainer)["num_sanity_val_steps"] = steps


def set_validation_interval(trainer: Trainer, steps: int) -> None:
    """Changes the number of steps between validations while a fit is running."""
    trainer.val_check_batch = steps


def rewind_batch_progress(trainer: Trainer) -> None:
    """Sets the loop's counters back to before the present step, so that a checkpoint can be written in mid-step."""
    progress: Any = trainer.fit_loop.epoch_loop.batch_progress
    for counts in (progress.total, progress.current):
        counts.ready, counts.started = counts.ready - 1, counts.started - 1
    progress.is_last_batch = False


def silence_eval_mode_warning(trainer: Trainer) -> None:
    """Turns off the warning that some layers are in evaluation mode when training starts."""
    vars(trainer.fit_loop)["_warn_if_modules_in_eval_mode"] = _do_nothing


def _do_nothing() -> None:
    """Takes the place of a lambda, which could not be pickled for a spawned worker."""


def fix_rich_bar_title(trainer: Trainer) -> None:
    """Replaces the title of a Rich progress bar, which says "Epoch 0/-2" when only steps bound the run."""
    bar: Any = trainer.progress_bar_callback
    if getattr(type(bar), "_get_train_description", None) is RichProgressBar._get_train_description:
        bar._get_train_description = functools.partial(_rich_bar_title, bar)


def _rich_bar_title(bar: RichProgressBar, epoch: int) -> str:
    if (bar.trainer.max_epochs or 0) > 0:
        return RichProgressBar._get_train_description(bar, epoch)
    whole_run = bar.trainer.num_training_batches >= bar.trainer.max_steps > 0
    return ("Training" if whole_run else f"Epoch {epoch}").ljust(len(bar.validation_description))
