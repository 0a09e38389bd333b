"""Reads the support set, which is the labelled examples that the user gives."""

import os
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import bilevel_lightning as bl

from ..fewshot.folders import table_of
from ..io.listing import Listing, Nested, is_image
from ..io.records.columns import FILE, LABEL, TEXT, Column
from ..io.records.labelled import held_images, image_table, read_classes, text_files
from ..io.records.tables import Source, Table, has_columns, is_in_memory

Support = str | Path | Mapping[str, Sequence[Any]] | Source
"""A folder of class folders, a table, or each label's texts or images. An image is a `Path` or a Pillow image."""


@dataclass(frozen=True)
class Layout:
    """Options for how a `Labeller` or a `Classifier` reads files, such as columns with unusual names.

    Every table is read by these rules, including those of the data modules:

    - A table is a file of CSV, TSV, JSON, JSON Lines, Parquet or .xlsx. In Python it may also be a pandas DataFrame, a
      Hugging Face data set, an Arrow table, a dict of columns or a list of dicts.
    - Cells are separated by commas, semicolons, tabs or bars. A text that holds one, or a line break, must be in
      quotation marks. A file with tabs or bars may instead quote nothing.
    - The header is the first row that has the columns. A title above it, empty rows and a repeated header are skipped.
      In a table of one column, write an empty text as `""`.
    - Of a workbook, the first visible sheet that has the columns is read.
    - Texts are in the column `text`, or else `sentence`, `utterance`, `content`, `message` or `query`, in any case.
    - Labels are in `label`, or else `class`, `category` or `intent`.
    - Images are in `filename`, or else `path`, `file`, `image` and the like, relative to the table's folder.
      Parquet and a table in memory may hold the images themselves.
    - Labels that differ only in spaces are the same. Those that differ only in case become one class in its most common
      spelling, with a warning. Hugging Face's `ClassLabel` gives the names of its classes.
    - An example has one label. A list in its place is refused, and a cell such as `a|b` gets a warning.
    - A text without a label, a row with too many cells and an open quotation mark are refused, with the line number.

    Args:
        text_column: The table's column of texts, if it has an unusual name.
        label_column: The table's column of labels, if it has an unusual name.
        file_column: The table's column of image file names, if it has an unusual name.
        nested: How to read class folders with subfolders. "merge" makes each folder one class, and "classes" makes each
            subfolder a class.

    Examples:
        >>> _ = Path("tickets.csv").write_text("body,team\\nmy card broke,cards\\nsend my money back,refunds")
        >>> layout = tasks.Layout(text_column="body", label_column="team")
        >>> tasks.Labeller.fit("tickets.csv", "sentence-transformers/all-MiniLM-L6-v2", layout=layout).labels
        ['cards', 'refunds']
    """

    text_column: str | None = None
    label_column: str | None = None
    file_column: str | None = None
    nested: Nested = None

    @property
    def text(self) -> Column:
        return Column(TEXT, "--text_column").named(self.text_column)

    @property
    def label(self) -> Column:
        return Column(LABEL, "--label_column").named(self.label_column)

    @property
    def file(self) -> Column:
        return Column(FILE, "--file_column").named(self.file_column)


@dataclass
class Examples:
    """A support set, with its items in the order of their classes.

    Attributes:
        kind: "images" or "texts".
        labels: The name of each class.
        items: The texts or the images.
        targets: Each item's index in `labels`.
        listing: The skipped files and the warnings from reading.
    """

    kind: str
    labels: list[str]
    items: list[Any]
    targets: Tensor
    listing: Listing = field(default_factory=Listing)


def read_examples(support: Support, layout: Layout, kind: str | None = None) -> Examples:
    """Reads a support set. `kind` matters only if the files hold both images and texts."""
    listing = Listing()
    classes: Mapping[str, Sequence[Any]]
    if isinstance(support, str | os.PathLike):
        path, source = existing(support, "Give the support as a folder of class folders, or a table."), str(support)
        path = listing.unwrapped(path) if path.is_dir() else path
        kind = _kind_of(path, layout, kind)
        classes = _read_path(path, kind, layout, listing)
    elif isinstance(support, Mapping) and _is_by_label(support, layout, listing):
        classes, source = support, "The support"
        kind = "texts" if all(isinstance(item, str) for items in classes.values() for item in items) else "images"
    elif (kind := _kind_of(support, layout, kind)) == "texts":
        classes, source = read_classes(support, layout.text, layout.label, listing), "The support"
    else:
        classes, source = held_images(Table(support, [layout.file, layout.label]), Path(), listing), "The support"
    if len(classes) < 2:
        raise bl.BilevelError(f"{source} has one class. Give it examples of two or more, such as a class for the rest.")
    targets = torch.tensor([index for index, items in enumerate(classes.values()) for _ in items], device="cpu")
    return Examples(
        kind, [*map(str, classes)], [item for items in classes.values() for item in items], targets, listing
    )


def _is_by_label(support: Mapping[Any, Any], layout: Layout, listing: Listing) -> bool:
    """Returns whether a dict maps each label to its examples, and not each column to its cells."""
    keys = [*map(str, support)]
    if layout.label_column in keys or any(map(is_in_memory, support.values())):
        return False
    if any(isinstance(items, str) or not isinstance(items, Sized) or not len(items) for items in support.values()):
        raise bl.BilevelError("Give each label of the support a list of one or more examples.")
    is_even = len({*map(len, support.values())}) == 1
    if layout.label.is_in(keys) and (layout.text.is_in(keys) or layout.file.is_in(keys)):
        return not is_even and not {"text", "label"} <= {*keys}
    if is_even and {"text", "label"} & {*keys}:
        listing.warnings.append(
            f"The support's keys {keys[:8]} are taken as its classes. If they are columns, name them in `layout`."
        )
    return True


def _read_path(path: Path, kind: str, layout: Layout, listing: Listing) -> Mapping[str, Sequence[Any]]:
    if kind == "texts":
        return read_classes(path, layout.text, layout.label, listing)
    if (table := table_of(path)) is None:
        return listing.classes(path, layout.nested, "--nested")
    if table.suffix.lower() == ".parquet":
        rows = Table(table, [layout.file, layout.label])
        if any(not isinstance(cell, str) for _, (cell, _) in rows.values()):
            return held_images(rows, table.parent, listing)
    return image_table(table, layout.file, layout.label, listing)


def existing(path: str | os.PathLike[str], remedy: str) -> Path:
    """Returns the expanded path, or raises an error with the remedy if it does not exist."""
    if not os.path.exists(expanded := os.path.expanduser(path)):
        raise bl.BilevelError(f"{expanded[:300]} is not a folder or a file. {remedy}")
    return Path(expanded)


def _kind_of(source: Source, layout: Layout, preferred: str | None) -> str:
    if layout.text_column or layout.file_column:
        return "texts" if layout.text_column else "images"
    if isinstance(source, Path) and source.is_dir():
        has_texts = bool(text_files(source, Listing()))
        return "texts" if has_texts and (preferred == "texts" or not Listing().images(source)) else "images"
    if isinstance(source, Path) and is_image(source.name):
        raise bl.BilevelError(
            f"{source} is one image. Give `--support` a folder with a folder of images for each class."
        )
    for others in ([layout.label], []):  # Without labels, the kind decides which column the error names.
        has_texts, has_files = (has_columns(source, column, *others) for column in (layout.text, layout.file))
        if has_texts or has_files:
            break
    return "images" if has_files and (preferred == "images" or not has_texts) else "texts"
