"""Activation checkpointing that recomputes layers in the contexts of their first pass.

Torch restores only the generators and autocast for a recomputation, and has no hook for more. So this module, and no
other, patches two names in `torch.utils.checkpoint`. The patches stay only while some thread is in such a pass, and
they behave as torch does for every other thread.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import NoReturn

import torch.utils.checkpoint as checkpoints

from ..core.global_settings import Switch, set_until_undone

Context = Callable[[], AbstractContextManager[object]]

_FRAME, _REENTRANT = checkpoints._CheckpointFrame, checkpoints.CheckpointFunction
_recompute_context: ContextVar[Context | None] = ContextVar("the context of recomputations", default=None)


def _frame(recompute: Callable[..., object], *settings: object, **more: object) -> object:
    if (context := _recompute_context.get()) is None:
        return _FRAME(recompute, *settings, **more)
    if context is _refuse:
        _refuse()

    def recompute_in_context(*inputs: object, **kwargs: object) -> object:
        with context(), recomputing_in(context):
            return recompute(*inputs, **kwargs)

    return _FRAME(recompute_in_context, *settings, **more)


class _Reentrant(_REENTRANT):  # type: ignore[valid-type, misc]
    """Runs reentrant checkpoints as non-reentrant ones.

    A reentrant checkpoint hides its weights from the graph, and has no second derivative.
    """

    @classmethod
    def apply(cls, function: Callable[..., object], preserve_rng_state: bool, *inputs: object) -> object:
        if _recompute_context.get() is None:
            return _REENTRANT.apply(function, preserve_rng_state, *inputs)
        return checkpoints.checkpoint(function, *inputs, use_reentrant=False, preserve_rng_state=preserve_rng_state)


def _apply_patches(undo: ExitStack) -> None:
    set_until_undone(undo, checkpoints, "_CheckpointFrame", _frame)
    set_until_undone(undo, checkpoints, "CheckpointFunction", _Reentrant)


_patches = Switch(_apply_patches)


@contextmanager
def recomputing_in(context: Context) -> Iterator[None]:
    """Makes the activation checkpoints that this thread creates inside recompute their layers under `context`."""
    token = _recompute_context.set(context)
    try:
        with _patches:
            yield
    finally:
        _recompute_context.reset(token)


def _refuse() -> NoReturn:
    raise NotImplementedError("it has activation checkpoints")


def without_checkpoints() -> AbstractContextManager[None]:
    """Returns a context in which an activation checkpoint raises, for a pass that cannot be partly recomputed."""
    return recomputing_in(_refuse)
