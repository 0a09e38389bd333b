"""Reading labelled data: texts from a table or from class folders, and images from a table of file names."""

import json
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from PIL import Image

import bilevel_lightning as bl

from ..listing import Listing, canonical, is_litter
from .cells import as_image
from .columns import Column
from .tables import Source, Table

_TEXT_SUFFIXES = (".txt", ".text", ".md")


def read_classes(source: Source, text: Column, label: Column, listing: Listing) -> dict[str, list[str]]:
    """Returns the texts of each class, from a table or from a folder of text files for each class.

    The classes are sorted, and their texts are in the order of the rows or the files.
    """
    if isinstance(source, Path) and source.is_dir():
        return classes_of(_from_folders(source, listing), source, listing)
    table = Table(source, [text, label])
    return classes_of(_from_table(table), table.name, listing)


def classes_of(rows: Iterable[tuple[str, str, str]], source: object, listing: Listing) -> dict[str, list[str]]:
    """Returns the texts of each class, from the location, the text and the label of each row."""
    pairs, empty = [], []
    for location, content, name in rows:
        if content.strip():
            pairs.append((name, content.strip()))
        else:
            empty.append(location)
    if empty:
        listing.warnings.append(f"Left out, as empty texts: {len(empty):,}, such as {empty[0]}.")
    if not pairs:
        raise bl.BilevelError(f"{source} has no text. Give it some for each class.")
    return _by_class(pairs, listing)


def _by_class(pairs: list[tuple[str, Any]], listing: Listing) -> dict[str, list[Any]]:
    spelling, classes = spellings([name for name, _ in pairs], listing), dict[str, list[Any]]()
    for name, content in pairs:
        classes.setdefault(spelling[name], []).append(content)
    return dict(sorted(classes.items()))


def spellings(names: Iterable[str], listing: Listing) -> dict[str, str]:
    """Maps each label to its most common spelling. Labels that differ only in case or spaces are one class."""
    counts, groups = Counter(names), dict[str, Counter[str]]()
    for name, count in counts.items():
        groups.setdefault(_label_key(listing.label(name)), Counter())[listing.label(name)] += count
    if mixed := [[*group] for group in groups.values() if len(group) > 1]:
        listing.warnings.append(
            f"{len(mixed)} labels are spelt in several ways, such as {mixed[0]}, and each is taken as one class. "
            "Rename them if they are different classes."
        )
    cleaned = {key: unicodedata.normalize("NFKC", key).rstrip(".") for key in groups}
    if alike := [key for key, clean in cleaned.items() if clean != key and clean in groups]:
        listing.warnings.append(
            f"{len(alike)} labels look like others, such as {alike[0]!r} and {cleaned[alike[0]]!r}, and are taken as "
            "different classes. Spell them alike if they are one."
        )
    if several := [name for name in counts if _is_several(name, groups.keys())]:
        listing.warnings.append(
            f"{len(several)} labels look like lists of labels, such as {several[0]!r}. An example takes only one "
            "label, so each list is a class of its own. Give each example one label if you did not mean that."
        )
    return {name: groups[_label_key(listing.label(name))].most_common(1)[0][0] for name in counts}


def _label_key(label: str) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", label.casefold())  # a spreadsheet may write 3 as 3.0


def _is_several(label: str, keys: Container[str]) -> bool:
    """Returns whether a label is written as a list, or is made of other labels."""
    parts = re.split(r"[,+/&]|(?<=\d) (?=\d)", label)
    is_list = re.search(r"[^|;]\s*[|;]+\s*[^|;\s]|^\s*\[.+,.+\]\s*$", label) is not None
    return is_list or (len(parts) > 1 and all(_label_key(part.strip()) in keys for part in parts))


def _from_table(table: Table) -> Iterable[tuple[str, str, str]]:
    for number, (content, name) in table:
        location = table.location(number)
        if content.strip() and not name.strip():
            raise bl.BilevelError(f"{location} has a text and no label. Give it one, or remove it.")
        yield location[0].lower() + location[1:], content, name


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
    """Returns all text files below `folder`, and records the other files as skipped."""
    files = []
    for path in sorted(folder.rglob("*"), key=lambda path: canonical(str(path))):
        if path.is_file() and any(map(is_litter, path.relative_to(folder).parts)):
            listing.skip("as hidden or a system's own", path)
        elif path.is_file() and path.suffix.lower() not in _TEXT_SUFFIXES:
            listing.skip("as not a text file", path)
        elif path.is_file():
            files.append(path)
    return files


def read_list(path: Path) -> list[tuple[int, str, str]]:
    """Returns the line number, the file name and the label of each row of a `filename,label` table."""
    table = Table(path, [Column(["filename"]), Column(["label"])], strict=False)
    return [(line, name, canonical(label.strip())) for line, name, label in _listed_files(table)]


def _listed_files(table: Table) -> Iterator[tuple[int, str, str]]:
    for line, (name, label) in table:
        if not (name.strip() and label.strip()):
            raise bl.BilevelError(f"{table.location(line)} needs one file name and one label. Correct it.")
        yield line, canonical(name.strip()).replace("\\", "/"), label


class Finder:
    """An index that resolves the file names in a table to image files.

    A name may be relative to the root, relative to the image folder, a bare file name, or a path on the machine that
    wrote the table.
    """

    def __init__(self, root: Path, folder: Path, files: list[Path]) -> None:
        self._root, self.folder = root, folder
        self.files = {canonical(file.relative_to(folder).as_posix()): file for file in files}
        self._by_tail: dict[str, list[Path]] = {}
        for name, file in self.files.items():
            for tail in {name.lower(), name.rpartition("/")[2].lower()}:
                self._by_tail.setdefault(tail, []).append(file)

    def matches(self, name: str) -> list[Path]:
        """Returns all the files that the name may refer to."""
        if name in self.files:
            return [self.files[name]]
        if "/" in name and (path := self._root / name).is_file():
            inside = [file for file in self._by_tail.get(path.name.lower(), []) if file.samefile(path)]
            return inside[:1] or [path]
        parts = name.lower().split("/")
        # Another class may have a file of the same name, so a listed folder must agree with the file's own,
        # unless the file is in no class folder.
        tails = ("/".join(parts[first:]) for first in range(len(parts)))
        candidates = next((self._by_tail[tail] for tail in tails if tail in self._by_tail), [])
        return [file for file in candidates if len(parts) == 1 or self._folder_agrees(file, parts)]

    def _folder_agrees(self, file: Path, parts: list[str]) -> bool:
        return file.parent.name.lower() in (parts[-2], "images") or file.parent == self._root


def listed_classes(
    rows: Iterable[tuple[int, str, str]], path: Path, finder: Finder, listing: Listing
) -> dict[str, list[Path]]:
    """Returns the image files of each class. Each row must name exactly one file, which no other row names."""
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
    """Records the images that are in none of the splits as skipped."""
    listed = {file for classes in parts for files in classes.values() for file in files}
    for file in finder.files.values():
        if file not in listed:
            listing.skip("as not listed", file)


def image_in(table: Table, number: int, cell: object, folder: Path) -> Image.Image | Path:
    """Returns the image that a cell holds, or the file that it names in `folder` or in its subfolder `images`."""
    if not isinstance(image := as_image(cell, table.location(number)), str):
        return image
    if (file := next(filter(os.path.isfile, (folder / image, folder / "images" / image)), None)) is None:
        raise bl.BilevelError(f"{table.location(number)}: {image!r} is not in {folder}. Correct the name.")
    return file


def held_images(table: Table, folder: Path, listing: Listing) -> dict[str, list[Image.Image | Path]]:
    """Returns the images of each class, from a table of images and labels that may hold the images themselves."""
    rows = []
    for number, (cell, label) in table.values():
        if not (name := table.text(number, label, table.columns[1])).strip():
            raise bl.BilevelError(f"{table.location(number)} has an image and no label. Give it one, or remove it.")
        rows.append((name, image_in(table, number, cell, folder)))
    return _by_class(rows, listing)


def image_table(path: Path, file: Column, label: Column, listing: Listing) -> dict[str, list[Path]]:
    """Returns the image files of each class that a table lists.

    The images are in or below the table's folder, unless the table gives their full paths.
    """
    root = path.parent
    if (info := root / "info.json").is_file():  # Meta-Album names the columns in this file
        with suppress(ValueError, AttributeError):
            metadata = json.loads(bl.read_text(info))
            file = file.named(metadata.get("image_column_name"))
            label = label.named(metadata.get("category_column_name"))
    if not (rows := list(_listed_files(Table(path, [file, label])))):
        raise bl.BilevelError(f"{path} lists no image. Give it a row for each.")
    folder = next((child for child in Listing().entries(root)[0] if child.name.lower() == "images"), root)
    has_full_paths = all("/" in name and (root / name).is_file() for _, name, _ in rows)  # if so, no folder is scanned
    finder = Finder(root, folder, [] if has_full_paths else Listing(listing.decoding).images(folder))
    spelling = spellings([raw_label for *_, raw_label in rows], listing)
    return listed_classes([(line, name, spelling[raw_label]) for line, name, raw_label in rows], path, finder, listing)
