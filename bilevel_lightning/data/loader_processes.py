"""The processes that load steps ahead of training."""

import os
import pickle
import signal
import threading
from collections.abc import Iterator
from multiprocessing.reduction import ForkingPickler
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.multiprocessing.reductions import reduce_tensor
from torch.utils.data import DataLoader

from ..core.errors import BilevelError
from ..runtime.randomness import host_defaults

_MAX_SENT_BYTES = 2**16
_SENT_TYPES = (torch.bool, torch.uint8, torch.int32, torch.int64, torch.float32, torch.float64)


def in_processes(dataset: Any, dtype: torch.dtype, **options: Any) -> Iterator[Any]:
    """Returns an iterator over the items that loader processes read, with these options of a `DataLoader`."""
    with host_defaults(dtype):
        loader = DataLoader(
            dataset, batch_size=None, worker_init_fn=_set_up_process, generator=torch.Generator(), **options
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


def _set_up_process(_: int) -> None:
    ForkingPickler.register(Tensor, _reduced)
    _leave_signals_to_parent()


def _reduced(tensor: Tensor) -> tuple[Any, ...]:
    """Sends a small tensor by value. Shared memory costs a connection to the process for each, whatever its size."""
    is_plain = tensor.is_cpu and tensor.layout == torch.strided and not (tensor.requires_grad or tensor.is_nested)
    if is_plain and tensor.dtype in _SENT_TYPES and tensor.is_contiguous() and 0 < tensor.nbytes <= _MAX_SENT_BYTES:
        return _rebuilt, (tensor.numpy(force=True), tensor.stride())
    return reduce_tensor(tensor)


def _rebuilt(values: np.ndarray, stride: tuple[int, ...]) -> Tensor:
    return torch.from_numpy(values).as_strided(values.shape, stride).clone()  # The copy has torch's alignment.


def _leave_signals_to_parent() -> None:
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
