"""Guards that keep a failing logger from ending training."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from operator import attrgetter

from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.utilities import rank_zero_warn

_GUARDED_METHODS = ("log_metrics", "log_hyperparams", "save", "finalize", "after_save_checkpoint")
_failed_loggers: weakref.WeakSet[Logger] = weakref.WeakSet()


@contextmanager
def guard(logger: Logger) -> Iterator[None]:
    """Suppresses any exception, and warns if it is the logger's first."""
    try:
        yield
    except Exception as error:
        if logger not in _failed_loggers:
            _failed_loggers.add(logger)
            rank_zero_warn(f"{type(logger).__name__} failed, and training goes on: {error}")


@contextmanager
def guarded(logger: Logger) -> Iterator[Logger]:
    """Yields the same logger with its methods guarded, or a `DummyLogger` if the logger cannot start."""

    def call(method: Callable[..., object], *arguments: object, **keywords: object) -> None:
        with guard(logger):
            method(*arguments, **keywords)

    started = False
    with guard(logger):
        if hasattr(type(logger), "experiment"):
            attrgetter("experiment")(logger)  # the first access starts the logger
        started = True
    attributes = vars(logger)
    originals = {name: attributes[name] for name in _GUARDED_METHODS if name in attributes}
    attributes.update({name: partial(call, getattr(logger, name)) for name in _GUARDED_METHODS})
    try:
        yield logger if started else DummyLogger()
    finally:
        for name in _GUARDED_METHODS:
            del attributes[name]
        attributes.update(originals)
