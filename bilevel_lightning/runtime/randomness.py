"""The global random generators, which users' dropout and augmentation draw from."""

import random
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np
import torch

CPU = torch.device("cpu")


def reseed(seed: int, device: torch.device = CPU) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.default_generator.manual_seed(seed)
    if device.type == "cuda":
        torch.cuda.default_generators[device.index].manual_seed(seed)


@contextmanager
def forked_generators(device: torch.device = CPU) -> Iterator[None]:
    """Puts the generators back afterwards, so that reseeding inside is invisible outside."""
    python, numpy, host = random.getstate(), np.random.get_state(), torch.get_rng_state()
    cuda = torch.cuda.get_rng_state(device) if device.type == "cuda" else None
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        torch.set_rng_state(host)
        if cuda is not None:
            torch.cuda.set_rng_state(cuda, device)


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
