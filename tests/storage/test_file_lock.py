"""`file_lock` excludes other holders, ends with its block or its process, and does without `flock` where it must."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from bilevel_lightning.storage.files import file_lock

LOCK = Path("cache.lock")
HOLDER = """
import pathlib, sys
from bilevel_lightning.storage.files import file_lock
with file_lock(pathlib.Path("cache.lock")):
    print(flush=True)
    sys.stdin.read()
"""


def acquired(*, wait):
    with file_lock(LOCK, wait=wait) as locked:
        return locked


def test_a_held_lock_is_refused_or_waited_for_until_its_process_is_killed():
    with (
        ThreadPoolExecutor(1) as pool,
        subprocess.Popen([sys.executable, "-c", HOLDER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder,
    ):
        holder.stdout.readline()
        waiting = pool.submit(acquired, wait=True)
        with pytest.raises(BlockingIOError):
            acquired(wait=False)
        assert not waiting.done()
        holder.kill()
        assert waiting.result()


def test_a_child_that_has_the_file_open_does_not_keep_the_lock():
    with file_lock(LOCK):
        child = subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE, pass_fds=descriptors())
    try:
        assert acquired(wait=False)
    finally:
        child.communicate(b"\n")


def descriptors():
    """Returns this process's open descriptors of the lock file."""
    (descriptor,) = (path for path in Path("/dev/fd").iterdir() if path.exists() and path.samefile(LOCK))
    return [int(descriptor.name)]


def fail_flock(monkeypatch, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", flock)


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL])
def test_without_flock_nothing_is_locked(code, monkeypatch):
    fail_flock(monkeypatch, code)
    with file_lock(LOCK) as locked:
        assert (locked, acquired(wait=False)) == (False, False)


def test_any_other_error_of_flock_is_raised(monkeypatch):
    fail_flock(monkeypatch, errno.EIO)
    with pytest.raises(OSError, match=os.strerror(errno.EIO)):
        acquired(wait=True)
