"""Images in files: class folders, and miniImageNet's lists."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import bilevel_lightning as bl

from .cache import Classes
from .episodes import PARTS, ImageEpisodes
from .listing import canonical, class_folders, image_files, require_folder, subfolders
from .lists import read_list

_PART_NAMES = {"train": "train", "val": "val", "valid": "val", "validation": "val", "test": "test"}


class _Files(ImageEpisodes):
    def __init__(self, root: str = "data/images", **kwargs: Any) -> None:
        """
        Args:
            root: The data's folder.
        """
        super().__init__(**kwargs)
        self.root = root

    def _list(self, root: Path) -> dict[str, list[Path]]:
        raise NotImplementedError

    def _locate(self) -> tuple[str, Iterable[Path]]:
        root = require_folder(self.root, "data.root")
        self._classes = self._list(root)
        # The class names are part of the cache, and a list may change them while the images stay.
        lists = [path for path in root.iterdir() if path.suffix.lower() == ".csv"]
        return str(root.resolve()), [*sorted(lists), *itertools.chain(*self._classes.values())]

    def _decode(self) -> Classes:
        for name, files in self._classes.items():
            yield name, map(self.image.read, files)


class ImageFolder(_Files):
    """A folder of class folders, or of `train`, `val` and `test` folders that each hold class folders.

    Args:
        split: The shares of the classes for training, validation and test, when no folders say so.
        split_seed: Of that split. It is apart from the run's seed, so that runs can be compared.
    """

    def __init__(self, split: tuple[float, float, float] = (0.6, 0.2, 0.2), split_seed: int = 0, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        with bl.Checks(self) as check:
            check.that(
                min(split) > 0 and abs(sum(split) - 1) < 1e-6,
                f"`split` is {split}; give shares that sum to 1.",
            )
            check.count(least=0, split_seed=split_seed)
        self.split, self.split_seed = split, split_seed

    def _list(self, root: Path) -> dict[str, list[Path]]:
        # A class may be called "train", but it would hold images and no folders.
        named = [child for child in subfolders(root) if child.name.lower() in _PART_NAMES and subfolders(child)]
        if not named:
            return class_folders(root)
        parts = {_PART_NAMES[child.name.lower()]: child for child in named}
        if len(named) != 3 or len(parts) != 3:
            raise bl.BilevelError(
                f"{root} has {', '.join(child.name for child in named)}. Give it one each of train, val and "
                "test, or point `data.root` at a folder of class folders for a seeded split."
            )
        return _joined({part: class_folders(parts[part]) for part in PARTS}, root)

    def _split(self, names: Sequence[str]) -> Mapping[str, Sequence[int]]:
        if "/" in names[0]:
            return super()._split(names)
        order = np.random.default_rng(self.split_seed).permutation(len(names))
        ends = np.round(np.cumsum(self.split[:2]) * len(names)).astype(int)
        return {part: sorted(rows.tolist()) for part, rows in zip(PARTS, np.split(order, ends), strict=True)}


class MiniImageNet(_Files):
    """An `images` folder beside `train.csv`, `val.csv` and `test.csv`, with the columns `filename,label`."""

    def _list(self, root: Path) -> dict[str, list[Path]]:
        entries = {path.name.lower(): path for path in root.iterdir()}
        folder = entries.get("images", root)
        files = {canonical(file.relative_to(folder).as_posix()): file for file in image_files(folder)}
        # Lists often name a file without its folder, or with its extension in another case.
        aliases: dict[str, list[Path]] = {}
        for name, file in files.items():
            for alias in {name.lower(), name.rpartition("/")[2].lower()}:
                aliases.setdefault(alias, []).append(file)
        parts: dict[str, dict[str, list[Path]]] = {}
        for part in PARTS:
            path = entries.get(f"{part}.csv", root / f"{part}.csv")
            classes: dict[str, list[Path]] = {}
            seen: dict[Path, int] = {}
            for line, name, label in read_list(path):
                matches = [files[name]] if name in files else aliases.get(name.lower(), [])
                if len(matches) != 1:
                    cause = f"matches {len(matches)} images" if matches else "is not"
                    raise bl.BilevelError(f"Line {line} of {path}: {name} {cause} in {folder}. Correct the name.")
                if seen.setdefault(matches[0], line) != line:
                    raise bl.BilevelError(f"Lines {seen[matches[0]]} and {line} of {path} both list {name}. Keep one.")
                classes.setdefault(label, []).append(matches[0])
            parts[part] = {label: sorted(classes[label], key=lambda f: canonical(str(f))) for label in sorted(classes)}
        return _joined(parts, root)


def _joined(parts: Mapping[str, Mapping[str, list[Path]]], root: Path) -> dict[str, list[Path]]:
    for first, second in itertools.combinations(PARTS, 2):
        if shared := sorted(parts[first].keys() & parts[second].keys()):
            raise bl.BilevelError(
                f"The class {shared[0]!r} is in both the {first} and the {second} part of {root}. Few-shot "
                "learning is scored on unseen classes: keep each class in one part, or rename distinct ones."
            )
    return {f"{part}/{name}": files for part in PARTS for name, files in parts[part].items()}
