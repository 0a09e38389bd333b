"""A logger that fails does not end training."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyExperiment
from lightning.pytorch.utilities import rank_zero_warn

_CALLS = ("log_metrics", "log_hyperparams", "save", "finalize", "after_save_checkpoint")


@contextmanager
def guard(logger: Logger) -> Iterator[None]:
    """Warns at the logger's first error."""
    try:
        yield
    except Exception as error:
        if not vars(logger).get("_bl_warned"):
            vars(logger)["_bl_warned"] = True
            rank_zero_warn(f"{type(logger).__name__} failed, and training goes on: {error}")


@contextmanager
def guarded(logger: Logger) -> Iterator[None]:
    """It stays the user's own object, of its own class. One that cannot start gets an experiment that does nothing."""
    kind: Any = type(logger)

    def wrapped(name: str) -> Any:
        def call(self: Logger, *arguments: Any, **named: Any) -> None:
            with guard(self):
                getattr(kind, name)(self, *arguments, **named)

        return call

    def experiment(self: Logger) -> Any:
        if not vars(self).get("_bl_dead"):
            with guard(self):
                return kind.experiment.fget(self)
        vars(self)["_bl_dead"] = True
        return DummyExperiment()

    members = {name: wrapped(name) for name in _CALLS}
    if isinstance(getattr(kind, "experiment", None), property):
        members["experiment"] = property(experiment)
    logger.__class__ = type(kind)(kind.__name__, (kind,), members)
    try:
        yield
    finally:
        logger.__class__ = kind
