"""Episodes of the user's own images, from class folders or from a table that lists the files."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any, cast

import bilevel_lightning as bl

from ..io.cache import Classes
from ..io.images import Range
from ..io.listing import Listing, Nested
from ..io.records.labelled import FILE, LABEL, image_table
from ..io.records.tables import Column
from ..io.threads import in_threads
from .episodes import ImageEpisodes
from .splits import SplitEpisodes, part_folders, part_tables, paths_of


class Files(ImageEpisodes):
    """Episodes of images that are one file each. A subclass's `_locate` fills `_classes` with each class's files."""

    def __init__(self, root: str = "data/images", **kwargs: Any) -> None:
        """Sets where the images are read from.

        Args:
            root: The folder that holds the data.
        """
        super().__init__(**kwargs)
        self.root = root
        self.inputs: list[Path] = []  # the tables, which may change the classes while the images stay the same
        self._classes: dict[str, list[Path]] = {}

    def _files(self) -> list[Path]:
        """Returns the files whose change makes the cache stale."""
        return [*self.inputs, *itertools.chain(*self._classes.values())]

    def _range(self) -> Range | None:
        return self.image.range_of(itertools.chain(*self._classes.values()))

    def _decode(self) -> Classes:
        images = in_threads(self.image.read, itertools.chain(*self._classes.values()))
        for name, files in self._classes.items():
            yield name, itertools.islice(images, len(files))


class ImageFolder(SplitEpisodes, Files):
    """Episodes of your own images, from a folder for each class or from a table that lists them.

    The data may be split into `train`, `test` and optionally `val` already. Otherwise the classes are split at random.

    In class names, all kinds of space are equivalent and invisible characters are ignored. Hidden files, system folders
    such as `@eaDir`, thumbnail folders and files with other extensions are skipped and counted. A broken link is an
    error if it has an image's name, and is otherwise skipped with a warning.

    Args:
        split: The fractions of the classes for training, validation and test, if the files are not split. If they lack
            only `val`, the first two fractions divide the training classes.
        split_seed: The seed of that split. It is independent of the run's seed, so that runs can be compared.
        nested: How to read class folders with subfolders. "merge" makes each folder one class, and "classes" makes each
            subfolder a class. The default merges, with a warning.
        root: A folder or a table, or a list of several data sets, each of which is scored separately.
        file_column: The table's column of file names, if it has an unusual name.
        label_column: The table's column of labels, if it has an unusual name.

    Examples:
        >>> data = tasks.ImageFolder(root="my-images", queries=2)
        >>> data.prepare_data()
        >>> data.setup("fit")
        >>> data.describe()[0]
        'train: 15 classes...'
    """

    def __init__(
        self,
        split: tuple[float, float, float] = (0.6, 0.2, 0.2),
        split_seed: int = 0,
        nested: Nested = None,
        root: str | list[str] = "data/images",
        file_column: str | None = None,
        label_column: str | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(root=cast(str, root), **kwargs)
        self._set_split(split, split_seed)
        with bl.Checks(self) as check:
            check.that(nested in (None, "merge", "classes"), f'`nested` is {nested!r}; give "merge" or "classes".')
        self.nested = nested
        self._columns = (
            Column(FILE, "--data.file_column").named(file_column),
            Column(LABEL, "--data.label_column").named(label_column),
        )

    def _locate(self) -> tuple[str, Iterable[Path]]:
        given, self.inputs = paths_of(self.root), []
        roots = {root: self.listing.unwrapped(root) if root.is_dir() else root for root in given}
        self._classes = self._read_datasets(
            given, lambda root: self._parts_in(roots[root]), lambda path: self._read(roots.get(path, path))
        )
        name = " and ".join(str(root.resolve()) for root in given) + (
            " by subfolder" if self.nested == "classes" else ""
        )
        if self.inputs:  # other columns give other classes
            name += f" by {[column.names for column in self._columns]}"
        return name, self._files()

    def _parts_in(self, root: Path) -> dict[str, Path]:
        if not root.is_dir():
            return {}
        return part_tables(root) if _lacks_class_folders(root) else part_folders(root, self.listing)

    def _read(self, path: Path) -> dict[str, list[Path]]:
        if (table := table_of(path)) is None:
            return self.listing.classes(path, self.nested)
        self.inputs.append(table)
        return image_table(table, *self._columns, self.listing)


def _lacks_class_folders(folder: Path) -> bool:
    """Returns whether the folder has fewer than two subfolders, so that only a table can give the classes."""
    return len(Listing().entries(folder)[0]) < 2


def table_of(path: Path) -> Path | None:
    """Returns the path itself if it is a file, or else the `labels.csv` of a folder such as Meta-Album's, if any."""
    if path.is_file():
        return path
    return path / "labels.csv" if (path / "labels.csv").is_file() and _lacks_class_folders(path) else None
