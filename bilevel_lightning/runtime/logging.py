"""Logging from rank 0 for code that does not import Lightning, and a way to quiet other libraries' loggers."""

import logging
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from lightning_utilities.core.rank_zero import rank_zero_only

# This is Lightning's logger, so silencing Lightning's messages also silences this package's.
_LOGGER = logging.getLogger("lightning.pytorch.utilities.rank_zero")
_LIGHTNING_LOGGERS = "lightning.pytorch", "lightning.fabric", _LOGGER.name


def is_first_worker() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


def warn(message: str) -> None:
    if is_first_worker():
        warnings.warn(message, stacklevel=2)


def remark(message: str) -> None:
    if is_first_worker():
        _LOGGER.info(message)


@contextmanager
def quiet(*loggers: str) -> Iterator[None]:
    """Lets other libraries log only errors, and restores their loggers' levels afterwards.

    Args:
        loggers: The names of the loggers. Without any, it quiets Lightning's loggers and Python's warnings.

    Examples:
        >>> import logging
        >>> with bl.quiet("transformers"):
        ...     logging.getLogger("transformers").isEnabledFor(logging.WARNING)
        False
    """
    with ExitStack() as undo:
        if not loggers:
            undo.enter_context(warnings.catch_warnings(action="ignore"))
        for logger in map(logging.getLogger, loggers or _LIGHTNING_LOGGERS):
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.ERROR)
        yield
