"""Warnings and remarks from the first worker alone, for code that does not import Lightning."""

import logging
import warnings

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
