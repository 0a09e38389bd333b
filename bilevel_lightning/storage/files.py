"""Atomic writes of files and folders, and file locks."""

import contextlib
import errno
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from .ownership import guard_of
from .temporary import locked, temporary_file, temporary_folder


@contextlib.contextmanager
def atomic_write(
    path: Path, *, keep_as: Path | None = None, over_folder: bool = False, shared: bool = False
) -> Iterator[BinaryIO]:
    """Yields a binary file to write, which replaces `path` only once it is complete and synced to disk.

    Use it in `save_outputs`, so that a job that is killed leaves no half-written result. There it also refuses to
    replace a file that the run did not write.

    The file keeps its mode, a link is followed, and a pipe or a device is written in place. Of several writers at once,
    the last one's whole file remains.

    Args:
        path: The file's final path.
        keep_as: A path to which the replaced file is moved.
        over_folder: Whether the file replaces a folder or a link at `path` itself, as a checkpoint does.
        shared: Whether the file is a cache that several runs share. It is then no run's output, wherever it lies.

    Examples:
        >>> with bl.atomic_write(Path("note.txt")) as file:
        ...     _ = file.write(b"whole")
        >>> Path("note.txt").read_text()
        'whole'
    """
    if path.is_dir() and not over_folder:
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR), str(path))
    if path.exists() and not (path.is_file() or path.is_dir()):
        with path.open("wb") as stream:
            yield stream
        return
    target = path if over_folder else Path(os.path.realpath(path))
    with temporary_file(target) as (partial, file):
        _copy_permissions(target, partial)
        yield file
        file.flush()
        os.fsync(file.fileno())
        if not shared:
            _admit(partial, path)
        put_in_place(partial, target, keep_as)


@contextlib.contextmanager
def atomic_folder(path: Path) -> Iterator[Path]:
    """Yields a folder to fill, which replaces `path` only once it is complete.

    Use it in `save_outputs`, so that a job that is killed leaves no half-written result. There it also refuses to
    replace a folder with a file that the run did not write. The folder and its files keep their modes, and a link to it
    is followed.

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
    target = Path(os.path.realpath(path))
    with temporary_folder(target.parent) as scratch:
        (partial := scratch / target.name).mkdir()
        yield partial
        for entry in (*partial.rglob("*"), partial):
            if not entry.is_symlink():
                _copy_permissions(target / entry.relative_to(partial), entry)
                sync(entry)
        _admit(partial, path)
        put_in_place(partial, target)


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
    # Unlike `FileLock`, this never falls back to a marker file, and accepts a link or another user's lock file.
    with path.open("a") as file, locked(file, wait=wait) as has_lock:
        yield has_lock


def partial_of(path: Path) -> Path:
    """Returns the temporary path under which all workers of a job write the folder `path` together."""
    return path.with_name(f".{path.name}.partial")


def put_in_place(partial: Path, path: Path, keep_as: Path | None = None) -> None:
    """Renames a file or a folder to `path`. At every moment, each path is either complete or absent."""
    if keep_as is not None and path.exists():
        _replace(path, keep_as)
    _replace(partial, path)
    sync(path.parent)


def _admit(partial: Path, path: Path) -> None:
    """Checks the path once more and records its new content, if an `OutputGuard` is recording its folder."""
    if (guard := guard_of(path)) is not None:
        guard.check(path, is_folder=partial.is_dir())
        guard.record(path, partial)


def _copy_permissions(old: Path, new: Path) -> None:
    if old.exists() and old.is_dir() == new.is_dir():
        with contextlib.suppress(OSError):  # Only a member may give a file to a group.
            os.chown(new, -1, old.stat().st_gid)
        with contextlib.suppress(OSError):  # Some file systems have no modes.
            shutil.copymode(old, new)


def _replace(source: Path, target: Path) -> None:
    if not (target.exists() and (source.is_dir() or target.is_dir())):
        source.replace(target)
        return
    with temporary_folder(target.parent) as scratch:  # Only a file can replace a file at once.
        old = target.rename(scratch / target.name)
        try:
            source.replace(target)
        except BaseException:
            old.rename(target)
            raise


def sync(path: Path) -> None:
    with contextlib.suppress(OSError):  # Some file systems cannot sync a folder.
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
