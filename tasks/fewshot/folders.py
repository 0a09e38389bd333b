"""Images in class folders."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import bilevel_lightning as bl

from .cache import Classes
from .depths import Range
from .episodes import PARTS, ImageEpisodes
from .listing import Listing, Nested, require_folder

PART_NAMES = {"train": "train", "val": "val", "valid": "val", "validation": "val", "test": "test"}
PART_NAMES |= {"training": "train", "testing": "test"}


class Files(ImageEpisodes):
    def __init__(self, root: str = "data/images", **kwargs: Any) -> None:
        """
        Args:
            root: The data's folder.
        """
        super().__init__(**kwargs)
        self.root = root
        self.inputs: list[Path] = []  # lists, which may change the classes while the images stay
        self._classes: dict[str, list[Path]] = {}

    def _list(self, root: Path) -> dict[str, list[Path]]:
        raise NotImplementedError

    def _locate(self) -> tuple[str, Iterable[Path]]:
        root = require_folder(self.root, "data.root")
        self._classes = self._list(root)
        return str(root.resolve()), [*self.inputs, *itertools.chain(*self._classes.values())]

    def _range(self) -> Range | None:
        return self.image.range_of(itertools.chain(*self._classes.values()))

    def _decode(self) -> Classes:
        for name, files in self._classes.items():
            yield name, map(self.image.read, files)


class ImageFolder(Files):
    """A folder of class folders, or of `train`, `test` and perhaps `val` folders that each hold class folders.

    Args:
        split: The shares of the classes for training, validation and test, when no folders say so. Without a
            `val` folder, the first two divide the training classes.
        split_seed: Of that split. It is apart from the run's seed, so that runs can be compared.
        nested: For class folders with subfolders: "merge" makes each one class, and "classes" each subfolder.
            The default merges, with a warning.
    """

    def __init__(
        self,
        split: tuple[float, float, float] = (0.6, 0.2, 0.2),
        split_seed: int = 0,
        nested: Nested = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        with bl.Checks(self) as check:
            check.that(
                min(split) > 0 and abs(sum(split) - 1) < 1e-6,
                f"`split` is {split}; give shares that sum to 1.",
            )
            check.count(least=0, split_seed=split_seed)
            check.that(nested in (None, "merge", "classes"), f'`nested` is {nested!r}; give "merge" or "classes".')
        self.split, self.split_seed, self.nested = split, split_seed, nested
        self._given: Sequence[str] = ()  # the parts that folders give

    def _locate(self) -> tuple[str, Iterable[Path]]:
        name, files = super()._locate()
        return name + (" by subfolder" if self.nested == "classes" else ""), files

    def _list(self, root: Path) -> dict[str, list[Path]]:
        root = self.listing.unwrapped(root)
        if not (folders := part_folders(root, self.listing)):
            return self.listing.classes(root, self.nested)
        if "train" not in folders or len(folders) < 2:
            raise bl.BilevelError(
                f"{root} has only {' and '.join(child.name for child in folders.values())}. Give it train and test, "
                "or point `data.root` at a folder of class folders for a seeded split."
            )
        if "test" not in folders:
            self.listing.warnings.append(f"{root} has no test folder, so {folders['val'].name} is the test part.")
            folders["test"] = folders.pop("val")
        self._given = [part for part in PARTS if part in folders]
        return joined({part: self.listing.classes(folders[part], self.nested) for part in self._given}, root)

    @property
    def drawn(self) -> bool:
        return len(self._given) < len(PARTS)

    def _split(self, names: Sequence[str]) -> Mapping[str, Sequence[int]]:
        rng = np.random.default_rng(self.split_seed)
        if not self._given:
            ends = np.round(np.cumsum(self.split[:2]) * len(names)).astype(int)
            pieces = np.split(rng.permutation(len(names)), ends)
            return {part: sorted(rows.tolist()) for part, rows in zip(PARTS, pieces, strict=True)}
        parts = dict(super()._split(names))
        if "val" not in self._given:
            order = rng.permutation(parts["train"]).tolist()
            end = round(len(order) * self.split[0] / sum(self.split[:2]))
            parts |= {"train": sorted(order[:end]), "val": sorted(order[end:])}
        return parts

    def _remedy_for_ways(self, views: int) -> str:
        needed = -(-self.form.ways // views)
        count = sum(len(self.parts[part]) for part in PARTS if part not in self._given or part == "train")
        held = needed * (1 if self._given else 2)
        enough = self.drawn and count - held >= (self.train_ways if isinstance(self.train_ways, int) else needed)
        if not enough or (self._given and len(self.parts["test"]) < needed):
            return super()._remedy_for_ways(views)
        total = count + needed if self._given else count
        share = round(needed / total, 6)
        return f"`--data.split '[{1 - 2 * share:.6f}, {share}, {share}]'` works"


def part_folders(root: Path, listing: Listing) -> dict[str, Path]:
    folders, loose = Listing(listing.decoding).entries(root)
    # A class may be called "train", but it would hold images and no folders.
    named = [child for child in folders if child.name.lower() in PART_NAMES and Listing().entries(child)[0]]
    parts = {PART_NAMES[child.name.lower()]: child for child in named}
    if len(parts) < len(named):
        raise bl.BilevelError(f"{root} has {', '.join(child.name for child in named)}. Keep one for each part.")
    for path in (*folders, *loose) if parts else ():
        if path not in named:
            listing.skip("as in none of the parts", path)
    return parts


def joined(parts: Mapping[str, Mapping[str, list[Path]]], root: Path) -> dict[str, list[Path]]:
    for first, second in itertools.combinations(parts, 2):
        if shared := sorted(parts[first].keys() & parts[second].keys()):
            raise bl.BilevelError(
                f"The class {shared[0]!r} is in both the {first} and the {second} part of {root}. Few-shot "
                "learning is scored on unseen classes: keep each class in one part, or rename distinct ones. If all "
                "parts have the same classes, point `data.root` at one part's folder, whose classes are then split."
            )
    return {f"{part}/{name}": files for part, classes in parts.items() for name, files in classes.items()}
