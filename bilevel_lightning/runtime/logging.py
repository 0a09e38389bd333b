"""Warnings and remarks from the first worker alone, for code that does not import Lightning.

Silence, for commands that run many Trainers.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from lightning_utilities.core.rank_zero import rank_zero_only

# Lightning's, so that whoever silences its remarks silences ours too.
_LOGGER = logging.getLogger("lightning.pytorch.utilities.rank_zero")


def is_first_worker() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


def warn(message: str) -> None:
    if is_first_worker():
        warnings.warn(message, stacklevel=2)


def remark(message: str) -> None:
    if is_first_worker():
        _LOGGER.info(message)


@contextmanager
def quiet() -> Iterator[None]:
    loggers = [
        logging.getLogger(name)
        for name in ("lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero")
    ]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
