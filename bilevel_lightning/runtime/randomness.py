"""The global random generators, which users' dropout and augmentation draw from."""

import os
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch

from ..core.devices import CPU, random_state, seed_device, set_random_state

_lock = threading.RLock()


def _reset_lock_in_child() -> None:
    global _lock
    _lock = threading.RLock()


os.register_at_fork(after_in_child=_reset_lock_in_child)


def process_lock() -> "threading.RLock":
    """Returns the lock that guards process-wide state: the generators, the default dtype and the layers' modes."""
    return _lock


def reseed(seed: int, device: torch.device = CPU) -> None:
    """Seeds the generators of Python, NumPy, and torch on the CPU and on `device`."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    for target in {CPU, device}:
        seed_device(target, seed)


@contextmanager
def forked_generators(device: torch.device = CPU) -> Iterator[None]:
    """Restores the generators on exit, so that reseeding inside has no effect outside. It holds `process_lock`."""
    with _lock:
        python_state, numpy_state = random.getstate(), np.random.get_state()
        states = {target: random_state(target) for target in {CPU, device}}
        try:
            yield
        finally:
            random.setstate(python_state)
            np.random.set_state(numpy_state)
            for target, state in states.items():
                set_random_state(target, state)


def generator_states(device: torch.device = CPU) -> tuple[object, ...]:
    """Returns a value that changes whenever one of the generators is drawn from."""
    numpy_state: Any = np.random.get_state()
    torch_states = [random_state(target).numpy().tobytes() for target in dict.fromkeys((CPU, device))]
    return random.getstate(), numpy_state[1].tobytes(), *numpy_state[2:], *torch_states


@contextmanager
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """Seeds the global generators of Python, NumPy and torch inside the context, and restores them on exit.

    Use it where your own data module reads random data outside a step, so that the run's random numbers stay the same.

    Args:
        seed: The seed of all these generators.
        device: A device whose generator is seeded as well as the CPU's.

    Examples:
        >>> with bl.seeded(0):
        ...     first = torch.rand(3)
        >>> with bl.seeded(0):
        ...     torch.equal(torch.rand(3), first)
        True
    """
    with forked_generators(device):
        reseed(seed, device)
        yield


@contextmanager
def host_defaults(dtype: torch.dtype) -> Iterator[None]:
    """Makes the CPU and `dtype` the defaults for new tensors, whichever defaults the enclosing step has set."""
    with _lock:
        before = torch.get_default_dtype()
        torch.set_default_dtype(dtype)
        try:
            with nullcontext() if torch.get_default_device() == CPU else CPU:
                yield
        finally:
            torch.set_default_dtype(before)
