"""The named texts in a folder, and their characters."""

import json
import os
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_warn

import bilevel_lightning as bl

MAX_LINE = 2**26  # characters in one line of a JSONL file
_SUFFIXES = (".txt", ".jsonl")
_PIECE = 2**18  # characters that go to a tokenizer at once


def named_texts(folder: Path) -> dict[str, list[Path]]:
    """The files of each `NAME.txt`, `NAME.jsonl` or folder `NAME`, in the order of the names."""
    if not folder.is_dir():
        raise bl.BilevelError(
            f"There is no folder {folder}. Give `data.root` the folders train, val and test, "
            "each with a NAME.txt, a NAME.jsonl or a folder for each name."
        )
    texts: dict[str, list[Path]] = {}
    others: list[Path] = []
    for entry in _entries(folder):
        files = list(_files(entry, (folder.resolve(),)))
        others += [file for file in files if file.suffix.lower() not in _SUFFIXES]
        if entry.is_dir() or entry.suffix.lower() in _SUFFIXES:
            name = entry.name if entry.is_dir() else entry.stem
            if name in texts:
                raise bl.BilevelError(f"{folder} has two texts named {name!r}. Put both in one folder, or rename one.")
            texts[name] = [file for file in files if file.suffix.lower() in _SUFFIXES]
    if others:
        shown = ", ".join(str(file.relative_to(folder)) for file in others[:3])
        rank_zero_warn(f"{folder} has {len(others)} files that are neither .txt nor .jsonl, and are left out: {shown}")
    return dict(sorted(texts.items()))


def _entries(folder: Path) -> list[Path]:
    try:
        names = sorted(os.listdir(folder))
    except OSError as error:
        raise bl.BilevelError(f"{folder} cannot be read: {error.strerror}. Check its permissions.") from None
    clutter = ("__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")
    return [folder / name for name in names if not name.startswith(".") and name not in clutter]


def _files(path: Path, above: tuple[Path, ...]) -> Iterator[Path]:
    if not path.is_dir():
        yield path
    elif path.resolve() in above:
        raise bl.BilevelError(f"The link {path} leads back to a folder above it. Remove it.")
    else:
        for entry in _entries(path):
            yield from _files(entry, (*above, path.resolve()))


def pieces(files: Sequence[Path], field: str) -> Iterator[str]:
    """The documents, each ending in a newline, cut at places that depend on the characters alone."""
    held: list[str] = []
    size = 0
    for file in files:
        for part in _records(file, field) if file.suffix.lower() == ".jsonl" else _ended(bl.stream_text(file)):
            held.append(part)
            size += len(part)
            if size > _PIECE:
                text, start = "".join(held), 0
                while len(text) - start > _PIECE:
                    limit = start + _PIECE
                    stop = text.rfind("\n", start, limit) + 1 or text.rfind(" ", start + 1, limit)
                    stop = stop if stop > start else limit
                    yield text[start:stop]
                    start = stop
                held, size = [text[start:]], len(text) - start
    if size:
        yield "".join(held)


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
