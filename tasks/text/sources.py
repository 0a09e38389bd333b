"""The named texts in a folder, and their characters."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_warn

import bilevel_lightning as bl

from ..io.records.documents import SUFFIXES, documents, is_metadata, name_and_suffix

_FIRST_SUFFIXES = (".txt", ".jsonl")
_MOST_NAMED = 20
_PIECE = 2**18  # characters that go to a tokenizer at once


def named_texts(folder: Path, field: str = "text", formats: int = 2) -> dict[str, list[Path]]:
    """The files of each name, which is that of a file or a folder, in the order of the names.

    With `formats` 1 it finds the files that a run of that version was trained on: plain .txt and .jsonl alone.
    """
    if not folder.is_dir():
        raise bl.BilevelError(
            f"There is no folder {folder}. Give `data.root` the folders train, val and test, "
            "each with a NAME.txt, a NAME.jsonl or a folder for each name."
        )

    def is_read(file: Path) -> bool:
        if formats < 2 or file.suffix.lower() in _FIRST_SUFFIXES:
            return file.suffix.lower() in _FIRST_SUFFIXES
        name, suffix = name_and_suffix(file)
        plain = (file.with_name(name + first) for first in _FIRST_SUFFIXES)  # such as its unpacked copy
        return suffix in SUFFIXES and not any(map(Path.exists, plain)) and not is_metadata(file, field)

    texts: dict[str, list[Path]] = {}
    others: list[Path] = []
    for entry in _entries(folder):
        files = {file: is_read(file) for file in _files(entry, (folder.resolve(),))}
        others += [file for file, read in files.items() if not read]
        if entry.is_dir() or files[entry]:
            name = entry.name if entry.is_dir() else name_and_suffix(entry)[0]
            if name in texts:
                raise bl.BilevelError(f"{folder} has two texts named {name!r}. Put both in one folder, or rename one.")
            texts[name] = [file for file, read in files.items() if read]
    if others:
        shown = ", ".join(str(file.relative_to(folder)) for file in others[:_MOST_NAMED])
        rank_zero_warn(
            f"{folder} has {len(others)} files that are in no format that is read, describe a corpus, or stand beside "
            f"a plain file of their name. They are left out: {shown}{', …' * (len(others) > _MOST_NAMED)}"
        )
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
