"""Atomic writes of files and folders, and file locks."""

import contextlib
import errno
import glob
import os
import secrets
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

_ABANDONED_SECONDS = 3600
_FLOCK_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)


@contextlib.contextmanager
def atomic_write(
    path: Path, *, keep_as: Path | None = None, over_folder: bool = False, shared: bool = False
) -> Iterator[BinaryIO]:
    """Yields a binary file to write, which replaces `path` only once it is complete and synced to disk.

    Use it in `save_outputs`, so that a job that is killed leaves no half-written result.

    The file is written beside `path`, since a rename is atomic only within one file system.

    Args:
        path: The file's final path. One process at a time may write it, unless it is `shared`.
        keep_as: A path to which the replaced file is moved.
        over_folder: Whether the file may replace a folder.
        shared: Whether several processes may write the same content at once, as two nodes that build one cache do.

    Examples:
        >>> with bl.atomic_write(Path("note.txt")) as file:
        ...     _ = file.write(b"whole")
        >>> Path("note.txt").read_text()
        'whole'
    """
    partial = partial_of(path)
    if shared:
        for other in path.parent.glob(f"{glob.escape(partial.name)}*"):
            with contextlib.suppress(OSError):
                if time.time() - other.stat().st_mtime > _ABANDONED_SECONDS:
                    other.unlink()
        partial = partial.with_name(f"{partial.name}-{secrets.token_hex(8)}")
    try:
        if path.is_dir() and not over_folder:
            raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
        remove(partial)
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        put_in_place(partial, path, keep_as)
    finally:
        with contextlib.suppress(OSError):
            remove(partial)


@contextlib.contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yields a folder to fill, which replaces `path` only once it is complete.

    Use it in `save_outputs`, so that a job that is killed leaves no half-written result.

    Args:
        path: The folder's final path.

    Examples:
        >>> with bl.atomic_folder(Path("results")) as folder:
        ...     (folder / "notes.txt").touch()
        ...     Path("results").exists()
        False
        >>> Path("results/notes.txt").exists()
        True
    """
    partial = partial_of(path)
    try:
        remove(partial)
        partial.mkdir()
        yield partial
        for file in partial.iterdir():
            sync(file)
        put_in_place(partial, path)
    finally:
        with contextlib.suppress(OSError):
            remove(partial)


@contextlib.contextmanager
def file_lock(path: Path, *, wait: bool = True) -> Iterator[bool]:
    """Holds a lock between processes, such as those that would build the same cache.

    The lock is an `flock`, which the system releases when its process dies. The context yields whether the file system
    has such locks. If it has none, the block runs without a lock.

    Args:
        path: The lock file. It is created if it is missing, and is never removed.
        wait: Whether to wait for another process that holds the lock.

    Raises:
        BlockingIOError: If another process holds the lock and `wait` is false.

    Examples:
        >>> with bl.file_lock(Path("cache.lock")) as locked:
        ...     locked
        True
    """
    import filelock  # It is imported here, so that `--help` stays quick.

    # Unlike `FileLock`, this never falls back to a marker file, and accepts a link or another user's lock file.
    with path.open("a") as file:
        try:
            if not (locked := filelock.lock_descriptor(file.fileno(), blocking=wait)):
                raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN), str(path))
        except OSError as error:
            if error.errno not in _FLOCK_UNSUPPORTED:
                raise
            locked = False
        try:
            yield locked
        finally:
            if locked:  # Closing is not enough, since a forked child may still have the file open.
                filelock.unlock_descriptor(file.fileno())


def partial_of(path: Path) -> Path:
    """Returns the temporary path under which `path` is written."""
    return path.with_name(f".{path.name}.partial")


def put_in_place(partial: Path, path: Path, keep_as: Path | None = None) -> None:
    """Renames a file or a folder to `path`. At every moment, each path is either complete or absent."""
    if keep_as is not None and path.exists():
        _replace(path, keep_as)
    _replace(partial, path)
    sync(path.parent)


def _replace(source: Path, target: Path) -> None:
    old = target.with_name(f".{target.name}.old")
    if target.exists() and (source.is_dir() or target.is_dir()):  # Only a file can replace a file at once.
        remove(old)
        target.rename(old)
    source.replace(target)
    remove(old)


def remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def sync(path: Path) -> None:
    with contextlib.suppress(OSError):  # Some file systems cannot sync a folder.
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
