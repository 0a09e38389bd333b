"""The C allocator's settings for training on a CPU."""

import ctypes
import os
import platform

_TRIM_THRESHOLD, _MMAP_THRESHOLD, _MMAP_MAX = -1, -3, -4  # mallopt's names for the settings
_LARGE_NETWORK = 2**24  # parameters


def tune_allocator(parameters: int = 0, *, sharded: bool = False) -> None:
    """Speeds up training on a CPU by letting the process keep and reuse up to 2 GB of freed memory.

    The command does this itself. A script may call it once before training, and the settings last until the process
    ends.

    By default glibc returns each step's large tensors to the system, and the next step takes a page fault for every 4
    KB of them. But a fragmented heap never shrinks, so a large network's vectors still get a memory mapping each, and
    so do the layers that sharding gathers. If `MALLOC_TRIM_THRESHOLD_` or `MALLOC_MMAP_THRESHOLD_` is set, nothing is
    changed.

    Args:
        parameters: The number of trainable parameters. It decides whether the network's vectors count as large.
        sharded: Whether the network will be sharded.

    Examples:
        >>> bl.tune_allocator(parameters=11_000_000)
    """
    if platform.libc_ver()[0] == "glibc" and not {"MALLOC_TRIM_THRESHOLD_", "MALLOC_MMAP_THRESHOLD_"} & set(os.environ):
        libc = ctypes.CDLL(None)
        libc.mallopt(_TRIM_THRESHOLD, 2**31 - 1)
        libc.mallopt(_MMAP_MAX, 2**16 if parameters > _LARGE_NETWORK else 0)
        libc.mallopt(_MMAP_THRESHOLD, 2**20 if sharded else 2**25)
