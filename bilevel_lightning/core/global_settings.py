"""Temporary changes to torch's process-wide settings, which last as long as any thread needs them."""

import threading
from collections.abc import Callable
from contextlib import ExitStack


class Switch:
    """A context manager that overrides a global setting, and that threads may enter and exit in any order.

    The last thread to exit restores the original value.

    Args:
        change: Applies the override, and registers callbacks that undo it on the given stack.
    """

    def __init__(self, change: Callable[[ExitStack], object]) -> None:
        self._change, self._lock = change, threading.Lock()
        self._threads: list[int] = []  # The threads that are inside, in the order in which they entered.
        self._undos: list[ExitStack] = []

    @property
    def is_on(self) -> bool:
        """Returns whether any thread is inside the context."""
        return bool(self._threads)

    def __enter__(self) -> None:
        with self._lock, ExitStack() as undo:
            self._change(undo)
            self._threads.append(threading.get_ident())
            self._undos.append(undo.pop_all())

    def __exit__(self, *_: object) -> None:
        with self._lock:
            index = len(self._threads) - 1 - self._threads[::-1].index(threading.get_ident())
            del self._threads[index]
            if index == len(self._threads):
                self._undos.pop().close()
            else:  # The next thread saved the overridden value, so it inherits this thread's callbacks.
                del self._undos[index + 1]


def set_until_undone(undo: ExitStack, owner: object, name: str, value: object) -> None:
    """Sets an attribute of `owner`, and restores it when `undo` closes."""
    undo.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)
