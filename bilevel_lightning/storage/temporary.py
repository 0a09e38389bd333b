"""Temporary files and folders that outlive no signal, and the file locks that show whether their writer is alive.

Each has a name of its own, and its writer holds a lock on it. SIGTERM removes it before the process ends. What SIGKILL
leaves has no lock any more, and is removed by the next writer in that folder.
"""

import errno
import os
import re
import secrets
import shutil
import signal
import socket
import tempfile
import threading
import time
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, BinaryIO

_NAME = re.compile(r"\..*\.partial-(?P<host>[0-9a-f]{8})[0-9a-f]{8}")
_ABANDONED_SECONDS = 3600  # for a writer whose lock cannot be seen from here
_FLOCK_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EINVAL)
_FATAL_SIGNALS = (signal.SIGTERM, signal.SIGHUP)  # SIGINT is an exception, which unwinds the stack.

_creators: dict[Path, int] = {}  # the process id for each temporary file, since a forked child inherits this


@contextmanager
def temporary_file(path: Path) -> Iterator[tuple[Path, BinaryIO]]:
    """Yields the path and the handle of a new hidden file beside `path`, which is removed unless it is renamed."""
    remove_abandoned(path.parent)
    while True:
        partial = path.absolute().with_name(f".{path.name[:48]}.partial-{_host()}{secrets.token_hex(4)}")
        with _removed_at_the_end(partial), partial.open("xb") as file, locked(file):
            if partial.exists():  # Another writer may have taken it for abandoned, just before it was locked.
                yield partial, file
                return


@contextmanager
def temporary_folder(parent: Path | None = None) -> Iterator[Path]:
    """Yields a new private folder, and removes it with its content at the end.

    Choose it over `tempfile.TemporaryDirectory` for large files: it is also removed at SIGTERM, and after SIGKILL by
    the next call.

    Args:
        parent: The folder in which it is made. The default is the system's temporary folder.

    Examples:
        >>> with bl.temporary_folder() as scratch:
        ...     (scratch / "features.bin").touch()
        >>> scratch.exists()
        False
    """
    with temporary_file(Path(parent or tempfile.gettempdir(), "bilevel-lightning")) as (lock, _):
        (folder := _folder_of(lock)).mkdir(mode=0o700)
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def is_temporary(path: Path) -> bool:
    """Returns whether the path is, or lies in, a temporary file or folder."""
    return any(_NAME.match(part) for part in path.parts)


def remove_abandoned(folder: Path) -> None:
    """Removes the temporary files and folders that killed processes of this package have left in a folder.

    Every write does so in its own folder. Call it where a folder is only read, as a cache that is complete is.

    Args:
        folder: The folder. What a living process is writing there stays.

    Examples:
        >>> with bl.temporary_folder(Path()) as scratch:
        ...     bl.remove_abandoned(Path())
        ...     scratch.exists()
        True
    """
    for partial in folder.glob(".*.partial-*"):
        if match := _NAME.fullmatch(partial.name):
            # A lock that is held raises, as does another user's file.
            with suppress(OSError), partial.open("r+b") as file, locked(file, wait=False) as has_locks:
                changed = max(part.stat().st_mtime for part in (partial, *_folder_of(partial).rglob("*")))
                # On some file systems a lock holds only within one node.
                if (has_locks and match["host"] == _host()) or time.time() - changed > _ABANDONED_SECONDS:
                    _discard(partial)


@contextmanager
def locked(file: IO[Any], *, wait: bool = True) -> Iterator[bool]:
    """Holds an `flock` on an open file, as `file_lock` describes."""
    import filelock  # It is imported here, so that `--help` stays quick.

    try:
        if not (has_lock := filelock.lock_descriptor(file.fileno(), blocking=wait)):
            raise BlockingIOError(errno.EAGAIN, os.strerror(errno.EAGAIN), str(file.name))
    except OSError as error:
        if error.errno not in _FLOCK_UNSUPPORTED:
            raise
        has_lock = False
    try:
        yield has_lock
    finally:
        if has_lock and not file.closed:  # Closing is not enough, since a forked child may still have the file open.
            filelock.unlock_descriptor(file.fileno())


def remove(path: Path) -> None:
    """Removes a file, a link or a whole folder. Only temporary ones are removed in this way."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def _host() -> str:
    return f"{zlib.crc32(socket.gethostname().encode()):08x}"


def _folder_of(partial: Path) -> Path:
    return partial.with_name(f"{partial.name}.d")


def _discard(partial: Path) -> None:
    with suppress(OSError):
        remove(_folder_of(partial))
        remove(partial)


@contextmanager
def _removed_at_the_end(partial: Path) -> Iterator[None]:
    """Removes the file at the end of the block, or before a signal that has no handler ends the process."""
    in_main_thread = threading.current_thread() is threading.main_thread()
    unhandled = [number for number in _FATAL_SIGNALS if in_main_thread and signal.getsignal(number) == signal.SIG_DFL]
    _creators[partial] = os.getpid()
    for number in unhandled:
        signal.signal(number, _clean_up_and_die)
    try:
        yield
    finally:
        _discard(partial)
        del _creators[partial]
        for number in unhandled:
            if signal.getsignal(number) is _clean_up_and_die:
                signal.signal(number, signal.SIG_DFL)


def _clean_up_and_die(number: int, _: object) -> None:
    for partial, creator in list(_creators.items()):
        if creator == os.getpid():
            _discard(partial)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # The first process of a container is not ended by a signal of its own.
