"""Activation checkpoints, whose layers must run again in the contexts of their first pass.

Torch restores only the generators and autocast for that, and has no hook for more. So this file, and no other, puts
stand-ins in the place of two of its names. They stay only while some thread is in such a pass, and they behave as
torch's own for every other thread.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from typing import NoReturn

import torch.utils.checkpoint as checkpoints

from ..core.global_settings import Switch, set_until_undone

Context = Callable[[], AbstractContextManager[object]]

_FRAME, _REENTRANT = checkpoints._CheckpointFrame, checkpoints.CheckpointFunction
_wanted: ContextVar[Context | None] = ContextVar("the context of recomputations", default=None)


def _frame(recompute: Callable[..., object], *settings: object, **more: object) -> object:
    if (context := _wanted.get()) is None:
        return _FRAME(recompute, *settings, **more)
    if context is _refuse:
        _refuse()

    def again(*inputs: object, **named: object) -> object:
        with context(), recomputing_in(context):
            return recompute(*inputs, **named)

    return _FRAME(again, *settings, **more)


class _Reentrant(_REENTRANT):  # type: ignore[valid-type, misc]
    """Reentrant checkpoints hide their weights from the graph and have no second derivative. Ours are not."""

    @classmethod
    def apply(cls, function: Callable[..., object], preserve: bool, *inputs: object) -> object:
        if _wanted.get() is None:
            return _REENTRANT.apply(function, preserve, *inputs)
        return checkpoints.checkpoint(function, *inputs, use_reentrant=False, preserve_rng_state=preserve)


def _put_stand_ins(undo: ExitStack) -> None:
    set_until_undone(undo, checkpoints, "_CheckpointFrame", _frame)
    set_until_undone(undo, checkpoints, "CheckpointFunction", _Reentrant)


_stand_ins = Switch(_put_stand_ins)


@contextmanager
def recomputing_in(context: Context) -> Iterator[None]:
    """The activation checkpoints that this thread makes inside run their layers again under `context`."""
    token = _wanted.set(context)
    try:
        with _stand_ins:
            yield
    finally:
        _wanted.reset(token)


def _refuse() -> NoReturn:
    raise NotImplementedError("it has activation checkpoints")


def without_checkpoints() -> AbstractContextManager[None]:
    """For a pass that cannot be run again in part."""
    return recomputing_in(_refuse)
