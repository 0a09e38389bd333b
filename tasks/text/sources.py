"""Finding the named texts in a folder, and reading them in chunks."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from lightning.pytorch.utilities import rank_zero_warn

import bilevel_lightning as bl

from ..io.records.documents import SHEET_SUFFIXES, SUFFIXES, documents, is_metadata
from ..io.records.lines import name_and_suffix

_PLAIN_SUFFIXES = (".txt", ".jsonl")
_MAX_LISTED = 20
_CHUNK_CHARS = 2**18  # The maximum number of characters in one call of a tokenizer.


def named_texts(folder: Path, field: str = "text", formats: int = 3) -> dict[str, list[Path]]:
    """Returns the files of each text in a folder, sorted by name. A text is named after its file or subfolder.

    With `formats=1`, only uncompressed .txt and .jsonl files count, as in the runs whose checkpoints have that value.
    With `formats=2`, CSV, TSV and .xlsx do not count.
    """
    if not folder.is_dir():
        raise bl.BilevelError(
            f"There is no folder {folder}. Give `data.root` the folders train, val and test, "
            "each with a NAME.txt, a NAME.jsonl or a folder for each name."
        )

    def is_read(file: Path) -> bool:
        if formats < 2 or file.suffix.lower() in _PLAIN_SUFFIXES:
            return file.suffix.lower() in _PLAIN_SUFFIXES
        name, suffix = name_and_suffix(file)
        plain = (file.with_name(name + ending) for ending in _PLAIN_SUFFIXES)  # One may be its unpacked copy.
        known = SUFFIXES if formats < 3 else (*SUFFIXES, *SHEET_SUFFIXES)
        return suffix in known and not any(map(Path.exists, plain)) and not is_metadata(file, field)

    texts: dict[str, list[Path]] = {}
    skipped: list[Path] = []
    for entry in _entries(folder):
        files = {file: is_read(file) for file in _files(entry, (folder.resolve(),))}
        skipped += [file for file, read in files.items() if not read]
        if entry.is_dir() or files[entry]:
            name = entry.name if entry.is_dir() else name_and_suffix(entry)[0]
            if name in texts:
                raise bl.BilevelError(f"{folder} has two texts named {name!r}. Put both in one folder, or rename one.")
            texts[name] = [file for file, read in files.items() if read]
    if skipped:
        shown = ", ".join(str(file.relative_to(folder)) for file in skipped[:_MAX_LISTED])
        rank_zero_warn(
            f"{folder} has {len(skipped)} files that are in no format that is read, describe a corpus, or stand beside "
            f"a plain file of their name. They are left out: {shown}{', …' if len(skipped) > _MAX_LISTED else ''}"
        )
    return dict(sorted(texts.items()))


def _entries(folder: Path) -> list[Path]:
    try:
        names = sorted(os.listdir(folder))
    except OSError as error:
        raise bl.BilevelError(f"{folder} cannot be read: {error.strerror}. Check its permissions.") from None
    clutter = ("__MACOSX", "@eaDir", "Thumbs.db", "desktop.ini")
    return [folder / name for name in names if not name.startswith(".") and name not in clutter]


def _files(path: Path, ancestors: tuple[Path, ...]) -> Iterator[Path]:
    if not path.is_dir():
        yield path
    elif path.resolve() in ancestors:
        raise bl.BilevelError(f"The link {path} leads back to a folder above it. Remove it.")
    else:
        for entry in _entries(path):
            yield from _files(entry, (*ancestors, path.resolve()))


def pieces(files: Sequence[Path], field: str) -> Iterator[str]:
    """Yields the documents' text in chunks whose boundaries depend only on the characters.

    Each document ends in a newline.
    """
    pending: list[str] = []
    size = 0
    for file in files:
        for part in documents(file, field):
            pending.append(part)
            size += len(part)
            if size > _CHUNK_CHARS:
                text, start = "".join(pending), 0
                while len(text) - start > _CHUNK_CHARS:
                    limit = start + _CHUNK_CHARS
                    stop = text.rfind("\n", start, limit) + 1 or text.rfind(" ", start + 1, limit)
                    stop = stop if stop > start else limit
                    yield text[start:stop]
                    start = stop
                pending, size = [text[start:]], len(text) - start
    if size:
        yield "".join(pending)
