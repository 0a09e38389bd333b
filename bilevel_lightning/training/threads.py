"""Lightning's own changes to what all threads share, made to wait until no other thread is in a step."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from ..runtime.randomness import process_lock


class _Turns:
    """Lightning puts the generators back between its sanity check and its loop, where it has no hook."""

    def __init__(self, trainer: Any) -> None:
        self._sanity_check, self._setup_data = trainer._run_sanity_check, trainer.fit_loop.setup_data
        self._default_type = trainer.precision_plugin.tensor_init_context
        self._holding = False

    def sanity_check(self) -> None:
        self._sanity_check()
        self._holding = process_lock().acquire()

    def setup_data(self) -> None:
        """The first thing that the loop does."""
        if self._holding:
            self._holding = False
            process_lock().release()
        self._setup_data()

    @contextmanager
    def default_type(self) -> Iterator[None]:
        with process_lock(), self._default_type():
            yield


def take_turns(trainer: Any) -> None:
    if "_run_sanity_check" in vars(trainer):
        return
    turns = _Turns(trainer)
    trainer._run_sanity_check, trainer.fit_loop.setup_data = turns.sanity_check, turns.setup_data
    if trainer.precision == "64-true":
        trainer.precision_plugin.tensor_init_context = turns.default_type
