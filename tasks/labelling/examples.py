"""Reads the support set, which is the labelled examples that the user gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import bilevel_lightning as bl

from ..fewshot.folders import table_of
from ..io.listing import Listing, Nested, is_image
from ..io.records.labelled import FILE, LABEL, TEXT, image_table, read_classes, text_files
from ..io.records.tables import Column, MissingColumnError, Table

Support = str | Path | Mapping[str, Sequence[Any]]
"""A folder of class folders, a table, or each label's texts or images. An image is a `Path` or a Pillow image."""


@dataclass(frozen=True)
class Layout:
    """Options for how a `Labeller` or a `Classifier` reads files, such as columns with unusual names.

    Every table is read by these rules, including those of the data modules:

    - Cells are separated by commas, semicolons, tabs or bars. A text that holds one, or a line break, must be in
      quotation marks.
    - A title above the header, empty rows and a repeated header are skipped. In a table of one column, write an
      empty text as `""`.
    - Texts are in the column `text`, or else `sentence`, `utterance`, `content`, `message` or `query`, in any case.
    - Labels are in `label`, or else `class`, `category` or `intent`.
    - Images are in `filename`, or else `path`, `file`, `image` and the like, relative to the table's folder.
    - Labels that differ only in spaces are the same. Those that differ only in case become one class in its most common
      spelling, with a warning.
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
    if isinstance(support, Mapping):
        classes, source = support, "The support"
        if any(isinstance(items, str) or not len(items) for items in classes.values()):
            raise bl.BilevelError("Give each label of the support a list of one or more examples.")
        kind = "texts" if all(isinstance(item, str) for items in classes.values() for item in items) else "images"
    else:
        path, source = existing(support, "--support"), str(support)
        path = listing.unwrapped(path) if path.is_dir() else path
        if (kind := _kind_of(path, layout, kind)) == "texts":
            classes = read_classes(path, layout.text, layout.label, listing)
        elif (table := table_of(path)) is not None:
            classes = image_table(table, layout.file, layout.label, listing)
        else:
            classes = listing.classes(path, layout.nested, "--nested")
    if len(classes) < 2:
        raise bl.BilevelError(f"{source} has one class. Give it examples of two or more, such as a class for the rest.")
    targets = torch.tensor([index for index, items in enumerate(classes.values()) for _ in items], device="cpu")
    return Examples(
        kind, [*map(str, classes)], [item for items in classes.values() for item in items], targets, listing
    )


def existing(path: str | Path, setting: str) -> Path:
    """Returns the expanded path, or raises an error that names `setting` if it does not exist."""
    if not (expanded := Path(path).expanduser()).exists():
        raise bl.BilevelError(f"{expanded} is not a folder or a file. Check `{setting}`.")
    return expanded


def _kind_of(path: Path, layout: Layout, preferred: str | None) -> str:
    if layout.text_column or layout.file_column:
        return "texts" if layout.text_column else "images"
    if path.is_dir():
        has_texts = bool(text_files(path, Listing()))
        return "texts" if has_texts and (preferred == "texts" or not Listing().images(path)) else "images"
    if is_image(path.name):
        raise bl.BilevelError(f"{path} is one image. Give `--support` a folder with a folder of images for each class.")
    has_texts, has_files = (has_column(path, column) for column in (layout.text, layout.file))
    return "images" if has_files and (preferred == "images" or not has_texts) else "texts"


def has_column(path: Path, column: Column) -> bool:
    try:
        next(iter(Table(path, [column])), None)
    except MissingColumnError:
        return False
    except bl.BilevelError:  # the error is raised again when the table is read
        pass
    return True
