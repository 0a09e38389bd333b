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

_turn = threading.RLock()


def _free_in_child() -> None:
    global _turn
    _turn = threading.RLock()


os.register_at_fork(after_in_child=_free_in_child)


def process_lock() -> "threading.RLock":
    """Held by the thread that uses what the process has only once: the generators, the default type, a layer's mode."""
    return _turn


def reseed(seed: int, device: torch.device = CPU) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)
    for place in {CPU, device}:
        seed_device(place, seed)


@contextmanager
def forked_generators(device: torch.device = CPU) -> Iterator[None]:
    """Puts the generators back afterwards, so that reseeding inside is invisible outside. Threads take turns."""
    with _turn:
        python, numpy = random.getstate(), np.random.get_state()
        states = {place: random_state(place) for place in {CPU, device}}
        try:
            yield
        finally:
            random.setstate(python)
            np.random.set_state(numpy)
            for place, state in states.items():
                set_random_state(place, state)


def generator_states(device: torch.device = CPU) -> tuple[object, ...]:
    """Returns a value that changes whenever one of the generators is drawn from."""
    numpy: Any = np.random.get_state()
    torchs = [random_state(place).numpy().tobytes() for place in dict.fromkeys((CPU, device))]
    return random.getstate(), numpy[1].tobytes(), *numpy[2:], *torchs


@contextmanager
def seeded(seed: int, device: torch.device = CPU) -> Iterator[None]:
    with forked_generators(device):
        reseed(seed, device)
        yield


@contextmanager
def host_defaults(dtype: torch.dtype) -> Iterator[None]:
    """New tensors are on the CPU and of `dtype`, whichever defaults the step around them has set."""
    with _turn:
        before = torch.get_default_dtype()
        torch.set_default_dtype(dtype)
        try:
            with nullcontext() if torch.get_default_device() == CPU else CPU:
                yield
        finally:
            torch.set_default_dtype(before)
