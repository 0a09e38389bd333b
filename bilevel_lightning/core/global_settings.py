"""Settings that torch keeps for the whole process, changed for as long as any thread needs them."""

import threading
from collections.abc import Callable
from contextlib import ExitStack


class Switch:
    """A context that threads may enter and leave in any order. The last to leave puts the first setting back.

    Args:
        change: Makes the change, and gives the stack callbacks that undo it.
    """

    def __init__(self, change: Callable[[ExitStack], object]) -> None:
        self._change, self._lock = change, threading.Lock()
        self._threads: list[int] = []  # that are inside, in the order in which they entered
        self._undos: list[ExitStack] = []

    @property
    def is_on(self) -> bool:
        """Whether any thread is inside."""
        return bool(self._threads)

    def __enter__(self) -> None:
        with self._lock, ExitStack() as undo:
            self._change(undo)
            self._threads.append(threading.get_ident())
            self._undos.append(undo.pop_all())

    def __exit__(self, *_: object) -> None:
        with self._lock:
            place = len(self._threads) - 1 - self._threads[::-1].index(threading.get_ident())
            del self._threads[place]
            if place == len(self._threads):
                self._undos.pop().close()
            else:  # the thread that came next found the change made, so it takes over this one's way back
                del self._undos[place + 1]


def set_until_undone(undo: ExitStack, owner: object, name: str, value: object) -> None:
    undo.callback(setattr, owner, name, getattr(owner, name))
    setattr(owner, name, value)
