"""Atomic writes, file locks, and the reading and writing of text files."""

import codecs
import contextlib
import csv
import errno
import glob
import io
import os
import secrets
import shutil
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from ..core.errors import BilevelError

MAX_TEXT_BYTES = 256 * 2**20
_BLOCK = 2**20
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


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """Writes a table in UTF-8, in which text stays text when a spreadsheet opens it.

    A cell that would be run as a formula gets an apostrophe in front.

    Args:
        path: The file, which is replaced only once the new one is complete.
        rows: The header and the rows, each a sequence of cells.

    Examples:
        >>> bl.write_csv(Path("table.csv"), [("text", "score"), ("=1+1", -2)])
        >>> Path("table.csv").read_text().split()
        ['text,score', "'=1+1,-2"]
    """
    with atomic_write(path) as file:
        text = codecs.getwriter("utf-8")(file, "surrogateescape")
        csv.writer(text).writerows([_escape_formula(cell) for cell in row] for row in rows)


def _escape_formula(cell: object) -> object:
    is_formula = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r"))
    return f"'{cell}" if is_formula else cell


def read_text(path: Path, *, limit: int = MAX_TEXT_BYTES) -> str:
    """Reads a text file in UTF-8, or in UTF-16 with a byte-order mark, and turns every line ending into a newline.

    Args:
        path: The file. UTF-32 is refused. So is a legacy code page, and the error names the first bad line.
        limit: The largest size in bytes that is accepted.

    Examples:
        >>> _ = Path("saved.txt").write_text("one\\r\\ntwo", encoding="utf-16")
        >>> bl.read_text(Path("saved.txt")).splitlines()
        ['one', 'two']
    """
    try:
        if path.stat().st_size > limit:
            raise BilevelError(f"{path} is larger than {limit:,} bytes. Check that it is the right file.")
    except OSError as error:
        raise _unreadable(path, error) from None
    return "".join(stream_text(path))


def stream_text(path: Path, opener: Callable[[Path, str], Any] = open) -> Iterator[str]:
    """Yields the text of `read_text` in chunks, so that the file may be of any size.

    Args:
        path: The file.
        opener: Opens the file in binary mode. Give a function such as `gzip.open` for a compressed file.

    Examples:
        >>> _ = Path("long.txt").write_text("text", encoding="utf-8-sig")
        >>> "".join(bl.stream_text(Path("long.txt")))
        'text'
    """
    try:
        with opener(path, "rb") as file:
            yield from _decoded(file, path)
    except OSError as error:
        raise _unreadable(path, error) from None


def _unreadable(path: Path, error: OSError) -> BilevelError:
    return BilevelError(f"{path} cannot be read: {error.strerror or error}. Check the path.")


def _decoded(file: BinaryIO, path: Path) -> Iterator[str]:
    import webencodings  # It is imported here, so that `--help` stays quick.

    binary = BilevelError(f"{path} is binary, UTF-32, or UTF-16 without a byte-order mark. Save it as UTF-8 text.")
    newlines, line = io.IncrementalNewlineDecoder(None, translate=True), 1
    try:
        blocks, _ = webencodings.iter_decode(iter(lambda: file.read(_BLOCK), b""), "utf-8", errors="strict")
        for index, text in enumerate(map(newlines.decode, blocks)):
            if "\0" in text:
                raise binary
            line += text.count("\n")
            yield text if index else text.lstrip("\ufeff")  # A file that was saved twice may have two marks.
        yield newlines.decode("", final=True)
    except UnicodeDecodeError as error:
        if "\0" in error.object.decode(error.encoding, "replace"):
            raise binary from None
        if error.encoding != "utf-8":
            raise BilevelError(f"{path} is UTF-16, and is damaged or cut short. Restore it.") from None
        line += newlines.decode(error.object[: error.start].decode(), final=True).count("\n")
        raise BilevelError(
            f"Line {line} of {path} is not UTF-8. It may be in a legacy code page such as Windows-1252, "
            "which cannot be detected reliably. Save the file as UTF-8."
        ) from None
