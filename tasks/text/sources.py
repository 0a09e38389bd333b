"""The named texts in a folder, and their characters."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_warn

import bilevel_lightning as bl

from .documents import documents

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
        for part in documents(file, field):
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
