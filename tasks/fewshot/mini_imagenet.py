"""miniImageNet (Vinyals et al., 2016), in the three layouts in which it is distributed."""

import itertools
import pickle
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from PIL import Image

import bilevel_lightning as bl

from ..io.cache import Classes
from ..io.listing import require_folder
from ..io.pickles import unpickle
from ..io.records.labelled import Finder, listed_classes, read_list, skip_unlisted
from .episodes import OWN_IMAGES
from .folders import Files
from .seen_classes import PARTS
from .splits import PART_NAMES, join_parts, part_folders

_PICKLE = re.compile(r".*?(train_phase_train|(?<!train_phase_)(?:train|validation|val|test))\.(?:pkl|pickle)", re.I)


class MiniImageNet(Files):
    """Episodes of the miniImageNet benchmark, from your own copy in any of its usual layouts.

    The layouts are images beside `train.csv`, `val.csv` and `test.csv`; three folders of class folders; and three
    pickles.

    Examples:
        >>> data = tasks.MiniImageNet("data/miniimagenet", ways=3, queries=2)
        >>> data.prepare_data()
        >>> data.setup("fit")
        >>> data.describe()[0]
        'train: ... classes...'
    """

    _COUNT = 60_000

    def _locate(self) -> tuple[str, Iterable[Path]]:
        root = given_root = require_folder(self.root, "data.root")
        while not _csv_files(root) and not _pickles(root) and len(inner := self.listing.entries(root)[0]) == 1:
            if inner[0].is_symlink() or inner[0].name.lower() == "images":
                break
            root = inner[0]
        self._pickles = {} if _csv_files(root) else _pickles(root)
        if not self._pickles:
            self._classes = {**self._list(root)}
            return str(given_root.resolve()), self._files()
        if missing := [part for part in PARTS if part not in self._pickles]:
            raise bl.BilevelError(f"{root} has no pickle of the {missing[0]} part. Put all three there.")
        return str(root.resolve()), self._pickles.values()

    def _list(self, root: Path) -> dict[str, list[Path]]:
        listing = self.listing
        if not (csv_files := _csv_files(root)):
            folders = part_folders(root, listing)
            if folders.keys() != set(PARTS):
                raise bl.BilevelError(
                    f"{root} has no train.csv, no train, val and test folders, and no pickles. Point `data.root` at "
                    f"one of those forms of miniImageNet. {OWN_IMAGES}"
                )
            return join_parts({part: listing.classes(folders[part]) for part in PARTS}, root)
        folder = next((child for child in listing.entries(root)[0] if child.name.lower() == "images"), root)
        finder, parts = Finder(root, folder, listing.images(folder)), {}
        self.inputs = [csv_files.get(part, root / f"{part}.csv") for part in PARTS]
        for part, path in zip(PARTS, self.inputs, strict=True):
            parts[part] = listed_classes(read_list(path), path, finder, listing)
        skip_unlisted(parts.values(), finder, listing)
        return join_parts(parts, root)

    def _decode(self) -> Classes:
        if not self._pickles:
            yield from super()._decode()
        for part in PARTS if self._pickles else ():
            images, classes = _read_pickle(self._pickles[part])
            for name, rows in sorted(classes.items()):
                yield f"{part}/{name}", (self.image.convert(Image.fromarray(images[row])) for row in rows)


def _csv_files(root: Path) -> dict[str, Path]:
    paths = (path for path in sorted(root.iterdir()) if path.suffix.lower() == ".csv")
    return {PART_NAMES[path.stem.lower()]: path for path in paths if path.stem.lower() in PART_NAMES}


def _pickles(root: Path) -> dict[str, Path]:
    pickles: dict[str, Path] = {}
    for path in sorted(root.iterdir()):
        if not path.name.startswith(".") and (match := _PICKLE.fullmatch(path.name)):
            part = PART_NAMES[match[1].lower().rpartition("_")[2]]
            if pickles.setdefault(part, path) != path:
                raise bl.BilevelError(f"{pickles[part]} and {path.name} are both the {part} part. Keep one.")
    return pickles


def _read_pickle(path: Path) -> tuple[np.ndarray, dict[str, list[int]]]:
    """Returns the images and each class's rows, from the keys `image_data` and `class_dict`, or `data` and `labels`."""
    try:
        content = unpickle(path.open("rb"))
        if "class_dict" in content:
            images, classes = np.asarray(content["image_data"]), content["class_dict"]
        else:
            images, labels = np.asarray(content["data"]), np.asarray(content["labels"])
            names = {number: name for name, number in content.get("catname2label", {}).items()}
            classes = {names.get(label, label): np.flatnonzero(labels == label) for label in np.unique(labels).tolist()}
        classes = {str(name): [int(row) for row in rows] for name, rows in classes.items()}
        if images.dtype != np.uint8 or images.ndim != 4 or images.shape[3] != 3:
            raise ValueError(f"its images are {images.dtype} of the shape {images.shape}, and not colour bytes")
        if not all(0 <= row < len(images) for row in itertools.chain(*classes.values())):
            raise ValueError("its classes name images that it does not have")
    except (OSError, EOFError, LookupError, ValueError, TypeError, AttributeError, pickle.PickleError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).partition("\n")[0]
        raise bl.BilevelError(f"{path} is damaged, or is no miniImageNet cache ({cause}). Download it again.") from None
    return images, classes
