"""The steps of a plan, loaded here or in processes of their own."""

import os
import pickle
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader

from ..core.errors import BilevelError
from ..runtime.randomness import host_defaults
from .batches import Step
from .sampler import Plan


class StepLoader:
    """`length` steps of a plan from the step that `start` names. Every rank gets as many."""

    def __init__(self, plan: Plan, length: int, start: Callable[[], int], num_workers: int, pin: bool) -> None:
        self._plan, self._length, self._start = plan, length, start
        self._num_workers, self._pin = num_workers, pin

    def __len__(self) -> int:
        return self._length

    def __iter__(self) -> Iterator[Step]:
        start = self._start()
        indices = range(start, start + self._length)
        steps = self._in_processes(indices) if self._num_workers else (self._plan[index] for index in indices)
        asked = time.perf_counter()
        for step in steps:
            step.waited = time.perf_counter() - asked
            for name, share in step.shares.items():
                share.read = self._plan.reader(name)
            yield step
            asked = time.perf_counter()

    def _in_processes(self, indices: range) -> Iterator[Step]:
        plan: Any = self._plan
        with host_defaults(self._plan.dtype):
            loader = DataLoader(
                plan,
                batch_size=None,
                sampler=indices,
                num_workers=self._num_workers,
                pin_memory=self._pin,
                worker_init_fn=_leave_signals_to_parent,
                generator=torch.Generator(),
            )
            try:
                return iter(loader)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                if "pickle" not in str(error) and "local object" not in str(error):
                    raise
                raise BilevelError(
                    f"Loader processes are not forked here, so the data must be pickled, and cannot be ({error}). "
                    "Define the sampler or the data set at the top of a file, or set `num_workers=0`."
                ) from None

    # The position is the solver's step, so there is nothing to save. These mark the loader resumable.
    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def _leave_signals_to_parent(_: int) -> None:
    """A scheduler signals all of a job's processes. A loader must live until the run has saved."""
    if not hasattr(signal, "sigwaitinfo"):
        return
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    parent = os.getppid()

    def end_at_parents_word() -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent:
            pass
        os._exit(0)

    threading.Thread(target=end_at_parents_word, daemon=True).start()
