"""Reading the documents in a corpus file, which is a text or a table, with or without compression."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import bilevel_lightning as bl

from . import json_records
from .cells import as_text, plain
from .columns import Column, listed
from .lines import name_and_suffix, text_of
from .tables import Table, has_columns

SUFFIXES = (".txt", ".md", *json_records.SUFFIXES, ".parquet")
SHEET_SUFFIXES = (".csv", ".tsv", ".xlsx")


def _newline_terminated(chunks: Iterable[str]) -> Iterator[str]:
    """Yields the chunks, and then a newline if the text is not empty and does not end in one."""
    last = "\n"
    for chunk in filter(None, chunks):
        yield (last := chunk)
    if not last.endswith("\n"):
        yield "\n"


def is_metadata(file: Path, field: str) -> bool:
    """Returns whether the file only accompanies a corpus, as a README, settings or a sheet without texts do."""
    name, suffix = name_and_suffix(file)
    if suffix == ".md":
        return name.upper() in ("README", "LICENSE", "CHANGELOG")
    if suffix in SHEET_SUFFIXES:
        return not has_columns(file, Column([field]))
    if file.suffix.lower() != ".json" or not file.is_file() or file.stat().st_size > 2**20:
        return False
    try:
        content = json.loads(bl.read_text(file))
    except (ValueError, RecursionError, bl.BilevelError):  # the error is reported when the file is read as data
        return False
    return not content or (isinstance(content, dict) and not content.keys() & {field, "data"})


def documents(file: Path, field: str) -> Iterator[str]:
    """Yields the text of the file's documents in chunks. Each document ends in a newline, and null counts as empty."""
    if name_and_suffix(file)[1] in (".txt", ".md"):
        yield from _newline_terminated(text_of(file))
        return
    for location, text in _cells(file, Column([field], "--data.field")):
        if text is None:
            continue
        if not isinstance(text, str):
            keys = f", which has {listed([*text])}" if isinstance(text, dict) else ""
            raise bl.BilevelError(
                f"There is no text under {field!r} in {location} of {file}{keys}. Mend it, or set `data.field`."
            )
        try:
            text.encode()
        except UnicodeError:
            raise bl.BilevelError(f"There is half a character in {location} of {file}. Remove it.") from None
        yield from _newline_terminated([text.replace("\r\n", "\n").replace("\r", "\n")])


def _cells(file: Path, column: Column) -> Iterator[tuple[str, object]]:
    """Yields the location and the content of each document. In JSON, a record may also be a bare text."""
    if (suffix := name_and_suffix(file)[1]) not in json_records.SUFFIXES:
        for number, (cell,) in Table(file, [column]).values():
            yield f"row {number}", as_text(cell) if suffix in SHEET_SUFFIXES else cell
        return
    records = json_records.JsonValues(file, column)
    for number, record in records:
        index = column.index_in([*record], file) if isinstance(record, dict) else None
        yield f"{records.unit.lower()} {number}", plain(record if index is None else [*record.values()][index])
