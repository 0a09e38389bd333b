"""The processes that load steps ahead of training."""

import os
import pickle
import signal
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils.data import DataLoader

from ..core.errors import BilevelError
from ..runtime.randomness import host_defaults


def in_processes(dataset: Any, dtype: torch.dtype, **options: Any) -> Iterator[Any]:
    """Returns an iterator over the items that loader processes read, with these options of a `DataLoader`."""
    with host_defaults(dtype):
        loader = DataLoader(
            dataset, batch_size=None, worker_init_fn=_leave_signals_to_parent, generator=torch.Generator(), **options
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


def _leave_signals_to_parent(_: int) -> None:
    """Makes a loader process obey only its parent's SIGTERM.

    A scheduler signals all of a job's processes, but a loader process must live until the run has saved.
    """
    if not hasattr(signal, "sigwaitinfo"):
        return
    signal.signal(signal.SIGUSR1, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGTERM})
    parent = os.getppid()

    def exit_on_parent_sigterm() -> None:
        while signal.sigwaitinfo({signal.SIGTERM}).si_pid != parent:
            pass
        os._exit(0)

    threading.Thread(target=exit_on_parent_sigterm, daemon=True).start()
