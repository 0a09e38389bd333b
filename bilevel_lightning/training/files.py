"""Writing files so that a crash loses nothing, and reading text as people save it."""

import codecs
import contextlib
import csv
import io
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from ..core.errors import BilevelError

MAX_TEXT_BYTES = 256 * 2**20


@contextlib.contextmanager
def atomic_write(path: Path, *, keep_as: Path | None = None) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on the disk.

    It is written beside `path`, since a rename is atomic only within one file system.

    Args:
        path: One process at a time may write it.
        keep_as: Where the file that it replaces goes.
    """
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if keep_as is not None and path.exists():
            path.replace(keep_as)
        partial.replace(path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()
    with contextlib.suppress(OSError):  # some file systems cannot sync a folder
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_csv(path: Path, rows: Iterable[Sequence[object]]) -> None:
    """UTF-8. Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    text = io.StringIO()
    csv.writer(text).writerows([_as_text(cell) for cell in row] for row in rows)
    with atomic_write(path) as file:
        file.write(text.getvalue().encode(errors="surrogateescape"))


def _as_text(cell: object) -> object:
    formula = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r"))
    return f"'{cell}" if formula else cell


def read_text(path: Path, *, limit: int = MAX_TEXT_BYTES) -> str:
    """UTF-8, or what a byte-order mark declares, with any line ending as a newline."""
    try:
        if path.stat().st_size > limit:
            raise BilevelError(f"{path} is larger than {limit:,} bytes. Check that it is the right file.")
        content = path.read_bytes()
    except OSError as error:
        raise BilevelError(f"{path} cannot be read: {error.strerror}. Check the path.") from None
    encoding = "utf-8-sig"
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise BilevelError(
            f"Line {line} of {path} is not UTF-8, and its code page cannot be told. Save the file as UTF-8."
        ) from None
    if "\0" in text:
        raise BilevelError(f"{path} is binary, or UTF-16 without a byte-order mark. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
