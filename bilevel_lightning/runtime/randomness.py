"""The global random generators, which users' dropout and augmentation draw from."""

import random
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch

from ..core.devices import CPU, random_state, seed_device, set_random_state


def reseed(seed: int, device: torch.device = CPU) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)
    for place in {CPU, device}:
        seed_device(place, seed)


@contextmanager
def forked_generators(device: torch.device = CPU) -> Iterator[None]:
    """Puts the generators back afterwards, so that reseeding inside is invisible outside."""
    python, numpy = random.getstate(), np.random.get_state()
    states = {place: random_state(place) for place in {CPU, device}}
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        for place, state in states.items():
            set_random_state(place, state)


@contextmanager
def host_defaults(dtype: torch.dtype) -> Iterator[None]:
    """New tensors are on the CPU and of `dtype`, whichever defaults the step around them has set."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(dtype)
    try:
        with nullcontext() if torch.get_default_device() == CPU else CPU:
            yield
    finally:
        torch.set_default_dtype(before)
