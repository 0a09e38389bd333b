"""The C allocator's settings for training on a CPU."""

import ctypes
import functools
import os
import platform

_TRIM_THRESHOLD, _MMAP_MAX = -1, -4  # mallopt's names for the two settings


@functools.cache
def keep_freed_memory() -> None:
    """Lets the process reuse freed memory, and keep up to 2 GB of it.

    By default glibc gives each step's large tensors back to the system, and the next step takes a page
    fault for every 4 KB of them. A user's own `MALLOC_TRIM_THRESHOLD_` is left in force.
    """
    if platform.libc_ver()[0] == "glibc" and "MALLOC_TRIM_THRESHOLD_" not in os.environ:
        library = ctypes.CDLL(None)
        library.mallopt(_TRIM_THRESHOLD, 2**31 - 1)
        library.mallopt(_MMAP_MAX, 0)
