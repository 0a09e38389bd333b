"""Episodes of the user's own images, from class folders, from a table that lists the files, or from shards."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, cast

import bilevel_lightning as bl

from ..io.cache import Classes, ImageStore, cache_folder
from ..io.encoded import EncodedImages, EncodedStore, LooseImages, decoded_in_order, open_encoded_store, value_range
from ..io.images import Range
from ..io.listing import Listing, Nested, is_image
from ..io.records.columns import FILE, LABEL, Column
from ..io.records.labelled import image_table
from ..io.shards.columnar import lists_files
from ..io.shards.index import shard_classes
from .episodes import ImageEpisodes
from .seen_classes import SIGNATURE_SIZE
from .splits import SplitEpisodes, part_folders, part_tables, paths_of

_MAX_CACHED_IMAGES = 100_000
_MAX_CACHED_BYTES = 10e9
_ALWAYS_CACHED_IMAGES = 10_000  # A run reads each of so few images many times.

_Images = list[Path] | EncodedImages


class Files(ImageEpisodes):
    """Episodes of image files, loose or in shards. A subclass's `_locate` fills `_classes` with each class's images."""

    def __init__(self, root: str = "data/images", cache: bool | Literal["auto"] = "auto", **kwargs: Any) -> None:
        """Sets where the images are read from.

        Args:
            root: The folder that holds the data.
            cache: Whether to decode all images once into a cache, and not each time that they are read. "auto" does so
                for up to 10,000 images, and for up to 100,000 if they take at most 10 GB.
        """
        super().__init__(**kwargs)
        with bl.Checks(self) as check:
            check.that(cache in (True, False, "auto"), f'`cache` is {cache!r}; give true, false or "auto".')
        self.root, self.cache = root, cache
        self.inputs: list[Path] = []  # the shards, and the tables that give loose images their classes
        self._classes: dict[str, _Images] = {}
        self._followed: dict[str, Any] | None = None  # the state of the checkpoint whose choice of a cache counts

    def _files(self) -> list[Path]:
        """Returns the files whose change makes the cache stale."""
        return [*self.inputs, *itertools.chain(*(files for files in self._classes.values() if isinstance(files, list)))]

    def _encoded(self) -> dict[str, EncodedImages]:
        """Returns the classes, and lets go of their lists of paths."""
        encoded = {name: LooseImages(one) if isinstance(one, list) else one for name, one in self._classes.items()}
        self._classes = {**encoded}
        return encoded

    def _count(self) -> int:
        return sum(map(len, self._classes.values())) or super()._count()

    def follow(self, state: dict[str, Any], *, training: bool) -> None:
        """Also adopts the checkpoint's choice of a cache for its own images, since the fingerprint depends on it."""
        super().follow(state, training=training)
        if training or self.cache == "auto":
            self._followed = state
        if self.store is not None and self._wants_cache() != isinstance(self.store, ImageStore):
            self.store = None

    def _wants_cache(self) -> bool:
        """Returns whether to use a cache. The free disk has no say, so that all nodes and all restarts choose alike."""
        count = self._count()
        if not self._classes:  # the images are arrays, and not files
            return True
        if (state := self._followed) is not None and state.get("images", count) == count:
            names = {*itertools.chain(*state["split"].values())} if "split" in state else self._classes.keys()
            if names == self._classes.keys():
                return state.get("cached", True)
        if self.cache != "auto":
            return self.cache
        fits = count <= _MAX_CACHED_IMAGES and count * self.image.channels * self.image.size**2 <= _MAX_CACHED_BYTES
        return fits or count <= _ALWAYS_CACHED_IMAGES

    def _open_store(self, identity: Any, files: Iterable[Path]) -> ImageStore | EncodedStore:
        classes = self._encoded()
        if self._wants_cache():
            return super()._open_store(identity, files)
        return open_encoded_store(cache_folder(self.cache_dir), identity, files, classes, self.image, SIGNATURE_SIZE)

    def _range(self) -> Range | None:
        return value_range(self._encoded().values(), self.image)

    def _decode(self) -> Classes:
        images = decoded_in_order(self._encoded().values(), self.image)
        for name, files in self._classes.items():
            yield name, itertools.islice(images, len(files))

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"images": self._count(), "cached": not isinstance(self.store, EncodedStore)}


class ImageFolder(SplitEpisodes, Files):
    """Episodes of your own images, from a folder for each class, a table that lists them, or shards.

    Shards are Parquet files, WebDataset's tar files, or a Hugging Face data set that `save_to_disk` wrote.

    The data may be split into `train`, `test` and optionally `val` already. Otherwise the classes are split at random.

    In class names, all kinds of space are equivalent and invisible characters are ignored. Hidden files, system folders
    such as `@eaDir`, thumbnail folders and files with other extensions are skipped and counted. A broken link is an
    error if it has an image's name, and is otherwise skipped with a warning. Images that do not decode are left out and
    counted, and more than 5% of them are an error.

    Args:
        split: The fractions of the classes for training, validation and test, if the files are not split. If they lack
            only `val`, the first two fractions divide the training classes.
        split_seed: The seed of that split. It is independent of the run's seed, so that runs can be compared.
        nested: How to read class folders with subfolders. "merge" makes each folder one class, and "classes" makes each
            subfolder a class. The default merges, with a warning.
        root: A folder, a table, a shard or a pattern of shards such as `train-*.tar`. A list names several data sets,
            each of which is scored separately.
        file_column: The column of file names or of images, if it has an unusual name. In tar shards it is an extension.
        label_column: The column of labels, if it has an unusual name. In tar shards it is an extension, or a key of
            the samples' JSON files.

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
        self.nested, self._file_column = nested, file_column
        self._columns = (
            Column(FILE, "--data.file_column").named(file_column),
            Column(LABEL, "--data.label_column").named(label_column),
        )

    def _locate(self) -> tuple[str, Iterable[Path]]:
        given, self.inputs = paths_of(self.root), []
        shards = [(root, self._shard_parts(root, is_image, lambda path: not lists_files(path))) for root in given]
        roots = {root: self.listing.unwrapped(root) if root.is_dir() and not own else root for root, own in shards}
        self._classes = self._read_datasets(
            shards,
            lambda root: self._parts_in(roots[root]),
            lambda path: self._read(roots.get(path, path)),
            self._index,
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

    def _index(self, shards: Sequence[Path]) -> Mapping[str, _Images]:
        self.inputs += shards
        return shard_classes(shards, self._file_column, self._columns[1], cache_folder(self.cache_dir), self.listing)

    def _read(self, path: Path) -> Mapping[str, _Images]:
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
