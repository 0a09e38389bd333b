"""A table or a folder of rows of any size, which is read one part at a time and must not change meanwhile."""

import hashlib
import itertools
import os
import shutil
from array import array
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

import numpy as np
from PIL import Image

import bilevel_lightning as bl

from ...io.cache import digest
from ...io.encoded import reading
from ...io.listing import Listing
from ...io.records.columns import FILE, LABEL, Column
from ...io.records.labelled import image_in
from ...io.records.tables import Source, Table, has_columns, is_in_memory
from ..rows import FORMATS, RowStream, Unparsed, changed_pool
from .kind import Item

_IMAGE_COLUMNS = Column(FILE), Column(LABEL)
DESCRIPTIONS = {"texts": "texts with labels", "images": "images with labels", "answers": "prompts or chats"}


class _TextRows:
    """The reader of labelled texts, of prompts with answers, and of chats."""

    def __init__(self, source: Source, setting: str) -> None:
        self._stream = RowStream(source, setting)
        self.table, self.kind = self._stream.table, "texts" if self._stream.kind == "labels" else "answers"

    def item(self, unparsed: Unparsed) -> Item:
        row = self._stream.parse(unparsed)
        if self.kind == "texts":
            return Item(row.prompt, row.prompt, row.answer, _key(" ".join(row.prompt.casefold().split())))
        return Item(row, row.prompt, row.answer, _key(repr(row)))


class _ImageRows:
    """The reader of a table of images and labels. An image is in its cell, or is a file beside the table."""

    kind = "images"

    def __init__(self, source: Source) -> None:
        self.table, self._folder = Table(source, _IMAGE_COLUMNS), source.parent if isinstance(source, Path) else Path()

    def item(self, unparsed: Unparsed) -> Item:
        number, (cell, label) = unparsed
        if not (label := self.table.text(number, label, self.table.columns[1]).strip()):
            raise bl.BilevelError(f"{self.table.location(number)} has no label. Give it one, or remove the row.")
        if isinstance(image := image_in(self.table, number, cell, self._folder), Image.Image):
            return Item(image, "", label, _key(image.tobytes()))
        with reading(image):
            return Item(image, cell if isinstance(cell, str) else image.name, label, _key(image.read_bytes()))


def _key(content: str | bytes) -> int:
    content = content.encode(errors="surrogatepass") if isinstance(content, str) else content
    return int.from_bytes(hashlib.blake2b(content, digest_size=7).digest())


class Pool:
    """The rows of a table, or of a folder with a folder of images for each class.

    Building it reads every row once, so that a bad one is found before the work. It then holds 16 bytes for each row.

    Args:
        source: A path, or a table in memory.
        setting: The option that error messages name.

    Attributes:
        kind: "texts" or "images", which have labels, or "answers".
        keys: A hash of what the model reads of each row, which copies share.
        labels: The number of rows with each label, as it is spelt.
        label_keys: A hash of each row's label.
        checksum: A hash of all that.
        notes: Lines on the columns and the files that are not used.
    """

    def __init__(self, source: Source, setting: str) -> None:
        listing = Listing()
        source = source if is_in_memory(source) else Path(source).expanduser()
        self._file, self.name = source if isinstance(source, Path) else None, f"`{setting}`"
        if self._file is not None:
            self.name = str(source)
            if self._file.is_dir():
                source, self._file = _table_of_folder(self._file, listing), None
        self._rows = _ImageRows(source) if _has_images(source) else _TextRows(source, setting)
        self.kind, self._stamp, self.labels = self._rows.kind, self._present_stamp(), Counter[str]()
        self.suffix = self._rows.table.suffix if self._file or self.kind != "images" else ".csv"
        keys, label_keys = array("q"), array("q")
        for item in map(self._rows.item, self._rows.table.values()):
            keys.append(item.key)
            label_keys.append(_key(item.answer))
            if self.kind != "answers":
                self.labels[item.answer] += 1
        if not keys:
            raise bl.BilevelError(f"{self.name} is empty. Give `{setting}` a table with at least one row.")
        self.keys, self.label_keys = np.asarray(keys), np.asarray(label_keys)
        self.checksum = digest([hashlib.sha256(part).hexdigest() for part in (keys, label_keys)])[:12]
        self.notes = [*self._rows.table.describe_unused(self.name), *listing.left_out(), *listing.warnings]

    def __len__(self) -> int:
        return len(self.keys)

    def items(self, indices: Iterable[int]) -> Iterator[Item]:
        """Yields the rows with these ascending indices, and raises if one is not what it was at first."""
        rows, position = self._rows.table.values(), 0
        for index in indices:
            if (unparsed := next(itertools.islice(rows, index - position, None), None)) is None:
                raise changed_pool(self.name)
            item, position = self._rows.item(unparsed), index + 1
            if (item.key, _key(item.answer)) != (self.keys[index], self.label_keys[index]):
                raise changed_pool(self.name)
            yield item

    def write_part(self, path: Path, indices: Collection[int]) -> None:
        """Writes these rows whole, in the table's format, unless the table has changed."""
        with bl.temporary_folder(path.parent) as scratch:
            table, partial = self._rows.table, scratch / path.name
            if table.suffix == self.suffix:
                table.write_part(partial, indices)
            else:
                rows = (cells for index, (_, cells) in enumerate(table) if index in indices)
                bl.write_csv(partial, itertools.chain([("filename", "label")], rows))
            is_untouched = self._file is not None and self._present_stamp() == self._stamp
            if not is_untouched and sum(1 for _ in self.items(range(len(self)))) != sum(1 for _ in table.values()):
                raise changed_pool(self.name)
            with partial.open("rb") as content, bl.atomic_write(path) as file:
                shutil.copyfileobj(content, file)

    def _present_stamp(self) -> tuple[int, int] | None:
        if self._file is None:
            return None
        with reading(self._file):
            status = os.stat(self._file)
        return status.st_size, status.st_ctime_ns


def _table_of_folder(folder: Path, listing: Listing) -> dict[str, list[str]]:
    classes = listing.classes(listing.unwrapped(folder), "merge")
    return {
        "filename": [os.path.abspath(file) for files in classes.values() for file in files],
        "label": [label for label, files in classes.items() for _ in files],
    }


def _has_images(source: Source) -> bool:
    """Returns whether a table has images and labels, and no texts of any form."""
    forms = ([column for column in form.columns if not column.optional] for form in FORMATS)
    return not any(has_columns(source, *columns) for columns in forms) and has_columns(source, *_IMAGE_COLUMNS)
