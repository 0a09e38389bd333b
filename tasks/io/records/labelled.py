"""Reading labelled data: texts from a table or from class folders, and images from a table of file names."""

import json
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from pathlib import Path

import bilevel_lightning as bl

from ..listing import Listing, canonical, is_litter
from .tables import Column, Table

# The usual names of a table's columns.
TEXT = ("text", "sentence", "utterance", "content", "message", "query")
LABEL = ("label", "class", "category", "intent")
FILE = ("filename", "path", "file", "image", "filepath", "image_path", "image_name")
_TEXT_SUFFIXES = (".txt", ".text", ".md")


def read_classes(path: Path, text: Column, label: Column, listing: Listing) -> dict[str, list[str]]:
    """Returns the texts of each class, from a table or from a folder of text files for each class.

    The classes are sorted, and their texts are in the order of the rows or the files.
    """
    rows = _from_folders(path, listing) if path.is_dir() else _from_table(path, text, label)
    pairs, empty = [], []
    for location, content, name in rows:
        if content.strip():
            pairs.append((name, content.strip()))
        else:
            empty.append(location)
    if empty:
        listing.warnings.append(f"Left out, as empty texts: {len(empty):,}, such as {empty[0]}.")
    if not pairs:
        raise bl.BilevelError(f"{path} has no text. Give it some for each class.")
    spelling, classes = spellings([name for name, _ in pairs], listing), dict[str, list[str]]()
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
    return {name: groups[_label_key(listing.label(name))].most_common(1)[0][0] for name in counts}


def _label_key(label: str) -> str:
    return re.sub(r"^(-?\d+)\.0$", r"\1", label.casefold())  # a spreadsheet may write 3 as 3.0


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
            raise bl.BilevelError(f"Line {line} of {table.path} needs one file name and one label. Correct it.")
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
