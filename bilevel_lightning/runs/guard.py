"""A logger that fails does not end training."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from lightning.pytorch.loggers import Logger
from lightning.pytorch.loggers.logger import DummyLogger
from lightning.pytorch.utilities import rank_zero_warn


class GuardedLogger(Logger):
    """Passes everything to `inner`, and warns at its first error. One that cannot start is dropped."""

    def __init__(self, inner: Logger) -> None:
        super().__init__()
        self.inner = inner
        self._warned = False

    @contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if not self._warned:
                self._warned = True
                rank_zero_warn(f"{type(self.inner).__name__} failed, and training goes on: {error}")

    @property
    def experiment(self) -> Any:
        with self.guard():
            return getattr(self.inner, "experiment", None)
        self.inner = DummyLogger()
        return self.inner.experiment

    @property
    def name(self) -> str | None:
        return self.inner.name

    @property
    def version(self) -> int | str | None:
        return self.inner.version

    def log_metrics(self, metrics: dict[str, float], step: int | None = None) -> None:
        with self.guard():
            self.inner.log_metrics(metrics, step)

    def log_hyperparams(self, params: Any, *args: Any, **kwargs: Any) -> None:
        with self.guard():
            self.inner.log_hyperparams(params, *args, **kwargs)

    def save(self) -> None:
        with self.guard():
            self.inner.save()

    def finalize(self, status: str) -> None:
        with self.guard():
            self.inner.finalize(status)

    def __getattr__(self, name: str) -> Any:
        if name == "inner":  # while unpickling
            raise AttributeError(name)
        return getattr(self.inner, name)
