"""The documents in one file of a corpus."""

import json
from collections.abc import Iterable, Iterator
from pathlib import Path

import bilevel_lightning as bl

MAX_LINE = 2**26  # characters in one line of a JSONL file


def _ended(parts: Iterable[str]) -> Iterator[str]:
    last = "\n"
    for part in filter(None, parts):
        yield (last := part)
    if not last.endswith("\n"):
        yield "\n"


def _lines(file: Path) -> Iterator[str]:
    rest = ""
    for part in _ended(bl.stream_text(file)):
        *lines, rest = (rest + part).split("\n")
        yield from lines
        if len(rest) > MAX_LINE:
            raise bl.BilevelError(f"{file} has a line of over {MAX_LINE:,} characters. Give one document to a line.")


def _records(file: Path, field: str) -> Iterator[str]:
    for number, line in enumerate(_lines(file), 1):
        if not (line := line.lstrip("\ufeff").strip()):  # files that were joined keep their marks
            continue
        try:
            record = json.loads(line, strict=False)
            text = record.get(field) if isinstance(record, dict) else record
            if isinstance(text, str):
                text.encode()
        except (ValueError, RecursionError) as error:
            cause = "it has half a character" if isinstance(error, UnicodeError) else getattr(error, "msg", "too deep")
            raise bl.BilevelError(
                f'Line {number} of {file} is no JSON text ({cause}). Give one {{"{field}": "…"}} to a line.'
            ) from None
        if not isinstance(text, str):
            keys = f", which has {', '.join(map(repr, list(record)[:8]))}" if isinstance(record, dict) else ""
            raise bl.BilevelError(
                f"There is no text under {field!r} in line {number} of {file}{keys}. Mend it, or set `data.field`."
            )
        yield from _ended([text.replace("\r\n", "\n").replace("\r", "\n")])


def documents(file: Path, field: str) -> Iterator[str]:
    """In parts. Each document ends in a newline."""
    return _records(file, field) if file.suffix.lower() == ".jsonl" else _ended(bl.stream_text(file))
