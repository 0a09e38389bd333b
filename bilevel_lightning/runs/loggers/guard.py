"""A logger that fails does not end training."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from operator import attrgetter

from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.utilities import rank_zero_warn

_CALLS = ("log_metrics", "log_hyperparams", "save", "finalize", "after_save_checkpoint")
_failed: weakref.WeakSet[Logger] = weakref.WeakSet()


@contextmanager
def guard(logger: Logger) -> Iterator[None]:
    """Warns at the logger's first error."""
    try:
        yield
    except Exception as error:
        if logger not in _failed:
            _failed.add(logger)
            rank_zero_warn(f"{type(logger).__name__} failed, and training goes on: {error}")


@contextmanager
def guarded(logger: Logger) -> Iterator[Logger]:
    """Gives the user's own logger, or one that does nothing if that cannot start."""

    def call(method: Callable[..., object], *arguments: object, **named: object) -> None:
        with guard(logger):
            method(*arguments, **named)

    started = False
    with guard(logger):
        if hasattr(type(logger), "experiment"):
            attrgetter("experiment")(logger)  # which starts it
        started = True
    attributes = vars(logger)
    before = {name: attributes[name] for name in _CALLS if name in attributes}
    attributes.update({name: partial(call, getattr(logger, name)) for name in _CALLS})
    try:
        yield logger if started else DummyLogger()
    finally:
        for name in _CALLS:
            del attributes[name]
        attributes.update(before)
