"""Texts in classes: a table with a label for each, or a folder of text files for each class."""

import re
from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import bilevel_lightning as bl

from ..tables import Column, Table
from .listing import Listing, canonical, is_litter

TEXT = ("text", "sentence", "utterance", "content", "message", "query")
LABEL = ("label", "class", "category", "intent")
_SUFFIXES = (".txt", ".text", ".md")


def read_classes(path: Path, text: Column, label: Column, listing: Listing) -> dict[str, list[str]]:
    """The classes are sorted, and their texts are in the order of the rows or the files."""
    rows = _from_folders(path, listing) if path.is_dir() else _from_table(path, text, label)
    pairs, empty = [], []
    for place, content, name in rows:
        if content.strip():
            pairs.append((name, content.strip()))
        else:
            empty.append(place)
    if empty:
        listing.warnings.append(f"Left out, as empty texts: {len(empty):,}, such as {empty[0]}.")
    if not pairs:
        raise bl.BilevelError(f"{path} has no text. Give it some for each class.")
    spelling, classes = spellings([name for name, _ in pairs], listing), dict[str, list[str]]()
    for name, content in pairs:
        classes.setdefault(spelling[name], []).append(content)
    return dict(sorted(classes.items()))


def spellings(names: Iterable[str], listing: Listing) -> dict[str, str]:
    """Labels that differ only in case or spaces are one class, in its most common spelling."""
    counts, groups = Counter(names), dict[str, Counter[str]]()
    for name, count in counts.items():
        groups.setdefault(_key(listing.label(name)), Counter())[listing.label(name)] += count
    if mixed := [[*group] for group in groups.values() if len(group) > 1]:
        listing.warnings.append(
            f"{len(mixed)} labels are spelt in several ways, such as {mixed[0]}, and each is taken as one class. "
            "Rename them if they are different classes."
        )
    return {name: groups[_key(listing.label(name))].most_common(1)[0][0] for name in counts}


def _key(label: str) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", label.casefold())  # as a spreadsheet may write a whole number


def _from_table(path: Path, text: Column, label: Column) -> Iterable[tuple[str, str, str]]:
    for line, (content, name) in Table(path, [text, label]):
        if content.strip() and not name.strip():
            raise bl.BilevelError(f"Line {line} of {path} has a text and no label. Give it one, or remove the line.")
        yield f"line {line} of {path}", content, name


def _from_folders(root: Path, listing: Listing) -> Iterable[tuple[str, str, str]]:
    folders = Listing().entries(root)[0]
    if not folders:
        raise bl.BilevelError(f"{root} has no class folders. Give a table, or a folder of text files for each class.")
    for folder in folders:
        if not (files := text_files(folder, listing)):
            raise bl.BilevelError(
                f"The class {folder.name!r} in {root} has no .txt file. Add one, or remove its folder."
            )
        yield from ((str(file), bl.read_text(file), folder.name) for file in files)


def text_files(folder: Path, listing: Listing) -> list[Path]:
    """All below `folder`."""
    found = []
    for path in sorted(folder.rglob("*"), key=lambda path: canonical(str(path))):
        if path.is_file() and any(map(is_litter, path.relative_to(folder).parts)):
            listing.skip("as hidden or a system's own", path)
        elif path.is_file() and path.suffix.lower() not in _SUFFIXES:
            listing.skip("as no text file", path)
        elif path.is_file():
            found.append(path)
    return found
