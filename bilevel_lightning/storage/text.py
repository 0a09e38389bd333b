"""The reading of text files, and the writing of tables."""

import codecs
import csv
import io
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from ..core.errors import BilevelError
from .files import atomic_write

MAX_TEXT_BYTES = 256 * 2**20
_BLOCK = 2**20
_NUMBER = re.compile(r"[+-]([0-9]+([.,][0-9]+)*|\.[0-9]+)([eE][+-]?[0-9]+)?%?")


def write_csv(path: Path, rows: Iterable[Sequence[object]], *, separator: str = ",") -> None:
    """Writes a table in UTF-8, in which text stays text when a spreadsheet opens it.

    A cell that would be run as a formula gets an apostrophe in front. A number with a sign is no formula.

    Args:
        path: The file, which is replaced only once the new one is complete.
        rows: The header and the rows, each a sequence of cells.
        separator: The character between the cells.

    Examples:
        >>> bl.write_csv(Path("table.csv"), [("text", "score"), ("=1+1", -2)])
        >>> Path("table.csv").read_text().split()
        ['text,score', "'=1+1,-2"]
    """
    with atomic_write(path) as file:
        text = codecs.getwriter("utf-8")(file, "surrogateescape")
        csv.writer(text, delimiter=separator).writerows([_escape_formula(cell) for cell in row] for row in rows)


def _escape_formula(cell: object) -> object:
    is_formula = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r"))
    return f"'{cell}" if is_formula and not _NUMBER.fullmatch(str(cell)) else cell


def read_text(path: Path, *, limit: int = MAX_TEXT_BYTES) -> str:
    """Reads a text file in UTF-8, or in UTF-16 or UTF-32 with a byte-order mark. Line endings become newlines.

    Args:
        path: The file. A legacy code page is refused, and the error names the first bad line.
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
    binary = BilevelError(f"{path} is binary, or UTF-16 without a byte-order mark. Save it as UTF-8 text.")
    newlines, line = io.IncrementalNewlineDecoder(None, translate=True), 1
    start = file.read(4)
    if (encoding := json.detect_encoding(start)).endswith(("-le", "-be")):  # This is a guess, made without a mark.
        raise binary
    try:
        blocks = codecs.iterdecode(itertools.chain([start], iter(lambda: file.read(_BLOCK), b"")), encoding)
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
            raise BilevelError(f"{path} is {encoding.upper()}, and is damaged or cut short. Restore it.") from None
        line += newlines.decode(error.object[: error.start].decode(), final=True).count("\n")
        raise BilevelError(
            f"Line {line} of {path} is not UTF-8. It may be in a legacy code page such as Windows-1252, "
            "which cannot be detected reliably. Save the file as UTF-8."
        ) from None
