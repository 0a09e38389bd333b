"""Texts in classes: a table with a label for each, or a folder of text files for each class.

Lists of file names and labels, as spreadsheets save them.
"""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import bilevel_lightning as bl

from ..listing import Listing, canonical, is_litter
from .tables import Column, Table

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


def read_list(path: Path) -> list[tuple[int, str, str]]:
    """Each row's line, file name and label."""
    table = Table(path, [Column(["filename"]), Column(["label"])], strict=False)
    return [(line, name, canonical(label.strip())) for line, name, label in _listed(table)]


def _listed(table: Table) -> Iterator[tuple[int, str, str]]:
    for line, (name, label) in table:
        if not (name.strip() and label.strip()):
            raise bl.BilevelError(f"Line {line} of {table.path} needs one file name and one label. Correct it.")
        yield line, canonical(name.strip()).replace("\\", "/"), label


class Finder:
    """Lists name a file from the root, from its folder, alone, or by its place on the machine that wrote them."""

    def __init__(self, root: Path, folder: Path, files: list[Path]) -> None:
        self._root, self.folder = root, folder
        self.files = {canonical(file.relative_to(folder).as_posix()): file for file in files}
        self._ends: dict[str, list[Path]] = {}
        for name, file in self.files.items():
            for end in {name.lower(), name.rpartition("/")[2].lower()}:
                self._ends.setdefault(end, []).append(file)

    def matches(self, name: str) -> list[Path]:
        if name in self.files:
            return [self.files[name]]
        if "/" in name and (path := self._root / name).is_file():
            inside = [file for file in self._ends.get(path.name.lower(), []) if file.samefile(path)]
            return inside[:1] or [path]
        steps = name.lower().split("/")
        # A bare name counts only as given, or for images that lie in no folder: another class may have the same.
        ends = ("/".join(steps[first:]) for first in range(len(steps)))
        found = next((self._ends[end] for end in ends if end in self._ends), [])
        return [file for file in found if len(steps) == 1 or self._fits(file, steps)]

    def _fits(self, file: Path, steps: list[str]) -> bool:
        return file.parent.name.lower() in (steps[-2], "images") or file.parent == self._root


def listed_classes(
    rows: Iterable[tuple[int, str, str]], path: Path, finder: Finder, listing: Listing
) -> dict[str, list[Path]]:
    classes: dict[str, list[Path]] = {}
    seen: dict[Path, int] = {}
    for line, name, label in rows:
        if len(matches := finder.matches(name) or finder.matches(listing.label(name))) != 1:
            cause = f"matches {len(matches)} images" if matches else "is not"
            raise bl.BilevelError(f"Line {line} of {path}: {name} {cause} in {finder.folder}. Correct the name.")
        if seen.setdefault(matches[0], line) != line:
            raise bl.BilevelError(f"Lines {seen[matches[0]]} and {line} of {path} both list {name}. Keep one.")
        classes.setdefault(listing.label(label), []).append(matches[0])
    return {label: sorted(classes[label], key=lambda file: canonical(str(file))) for label in sorted(classes)}


def skip_unlisted(parts: Iterable[Mapping[str, list[Path]]], finder: Finder, listing: Listing) -> None:
    listed = {file for classes in parts for files in classes.values() for file in files}
    for file in finder.files.values():
        if file not in listed:
            listing.skip("as in no list", file)


FILE = ("filename", "path", "file", "image", "filepath", "image_path", "image_name")


def image_table(path: Path, file: Column, label: Column, listing: Listing) -> dict[str, list[Path]]:
    """The images that a table lists. They lie in or below its folder, or it gives their whole paths."""
    root = path.parent
    if (info := root / "info.json").is_file():  # Meta-Album's, which names the columns
        with suppress(ValueError, AttributeError):
            named = json.loads(bl.read_text(info))
            file, label = file.named(named.get("image_column_name")), label.named(named.get("category_column_name"))
    if not (rows := list(_listed(Table(path, [file, label])))):
        raise bl.BilevelError(f"{path} lists no image. Give it a row for each.")
    folder = next((child for child in Listing().entries(root)[0] if child.name.lower() == "images"), root)
    whole = all("/" in name and (root / name).is_file() for _, name, _ in rows)  # then no folder is searched
    finder = Finder(root, folder, [] if whole else Listing(listing.decoding).images(folder))
    spelling = spellings([given for *_, given in rows], listing)
    return listed_classes([(line, name, spelling[given]) for line, name, given in rows], path, finder, listing)
