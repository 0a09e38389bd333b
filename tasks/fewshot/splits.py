"""Splits the classes of the user's data sets into train, val and test, by their files or else at random."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import bilevel_lightning as bl

from ..io.listing import Listing
from ..io.records.tables import SUFFIXES
from ..io.shards.finding import find_shards, is_pattern, is_shard, require_complete
from .classes import ClassEpisodes
from .seen_classes import PARTS, SeenClasses, rearranged

PART_NAMES = {"train": "train", "val": "val", "valid": "val", "validation": "val", "test": "test"}
PART_NAMES |= {"training": "train", "testing": "test"}


Examples = TypeVar("Examples")
ShardParts = dict[str, list[Path]]
"""The shards of each part. If they are not split, there is one part with an empty name."""


class SplitEpisodes(ClassEpisodes):
    """The base class of the data modules for the user's own data sets, whose files may or may not be split."""

    def _set_split(self, split: tuple[float, float, float], split_seed: int) -> None:
        with bl.Checks(self) as check:
            check.that(
                min(split) >= 0 and abs(sum(split) - 1) < 1e-6,
                f"`split` is {split}; give fractions of at least 0 that sum to 1.",
            )
            check.count(least=0, split_seed=split_seed)
        self.split, self.split_seed = split, split_seed
        if self.all_classes is None and not any(split[:2]):  # also if the files are split
            self.all_classes = True
        self._explicit_parts: dict[str, Sequence[str]] = {}  # the parts that each data set's files give

    def _shard_parts(
        self, root: Path, is_loose: Callable[[str], bool], has_examples: Callable[[Path], bool] = lambda _: True
    ) -> ShardParts:
        """Returns the shards at `root` by the parts in their paths, or nothing if the data there has another form.

        Args:
            root: A file, a folder or a pattern.
            is_loose: Tells by its name whether a file is one example.
            has_examples: Tells whether a shard holds the examples themselves.
        """
        shards = find_shards(root, is_loose)
        if not shards or (root.is_dir() and _has_plain_tables(root)):
            return {}
        require_complete(shards, root)
        if not has_examples(shards[0]) and not is_pattern(root):
            return {}
        top, parts = next(folder for folder in (root, *root.parents) if folder.is_dir()), dict[str, list[Path]]()
        for path in shards:
            words = re.findall("[a-z]+", str(path.relative_to(top)).lower())
            part = next((PART_NAMES[word] for word in reversed(words) if word in PART_NAMES), "")
            parts.setdefault(part, []).append(path)
        if parts.keys() - {""}:
            for path in parts.pop("", ()):
                self.listing.skip("as in none of the parts", path)
        for files in parts.values() if root.is_dir() else ():
            if other := next((f for f in files if (f.parent, f.suffix) != (files[0].parent, files[0].suffix)), None):
                raise bl.BilevelError(
                    f"{files[0]} and {other} may be two versions of the data. Name the shards to use with a pattern, "
                    f"such as `--data.root '{files[0].parent}/*{files[0].suffix}'`."
                )
        return parts if len(parts) > 1 else {"": next(iter(parts.values()))}

    def _read_datasets(
        self,
        roots: Sequence[tuple[Path, ShardParts]],
        parts_of: Callable[[Path], dict[str, Path]],
        read: Callable[[Path], Mapping[str, Examples]],
        read_shards: Callable[[list[Path]], Mapping[str, Examples]],
    ) -> dict[str, Examples]:
        """Returns the examples of every class in the data sets at `roots`, each of which comes with its shards.

        A class's name is prefixed with its part if the files give that, and then with its data set if there are
        several.
        """
        dataset_names = (
            [""]
            if len(roots) == 1
            else [root.resolve().name.removesuffix(root.suffix * root.is_file()) for root, _ in roots]
        )
        if not roots or len(set(dataset_names)) < len(dataset_names):
            raise bl.BilevelError(
                f"`data.root` names the data sets {dataset_names}. Give one or more, with different names."
            )
        self._explicit_parts, self._dataset_of, all_classes = {}, {}, dict[str, Examples]()
        for name, (root, shards) in zip(dataset_names, roots, strict=True):
            found = {part: files[0] for part, files in shards.items() if part} if shards else parts_of(root)
            paths = self._checked_parts(found, root)
            self._explicit_parts[name] = [part for part in PARTS if part in paths]
            paths = {part: paths[part] for part in self._explicit_parts[name]} or {"": root}
            by_path = {files[0] if part else root: files for part, files in shards.items()}
            parts = {part: read_shards(by_path[path]) if shards else read(path) for part, path in paths.items()}
            require_disjoint(parts, root)
            for part, classes in parts.items():
                named = {"/".join(filter(None, (part, name, label))): items for label, items in classes.items()}
                all_classes |= named
                self._dataset_of |= dict.fromkeys(named if name else (), name)
        return all_classes

    def _checked_parts(self, paths: dict[str, Path], root: Path) -> dict[str, Path]:
        """Raises unless split files have a training and a held-out part. Without a test part, `val` serves as that."""
        if paths and ("train" not in paths or len(paths) < 2):
            raise bl.BilevelError(
                f"{root} has only {' and '.join(path.name for path in paths.values())}. Give it train and test, "
                "or point `data.root` at a folder of class folders, or at one table, for a seeded split."
            )
        if paths and "test" not in paths:
            self.listing.warnings.append(f"{root} has no test folder, so {paths['val'].name} is the test part.")
            paths["test"] = paths.pop("val")
        return paths

    def _random_parts(self, dataset: str) -> Sequence[str]:
        explicit = self._explicit_parts.get(dataset, PARTS)
        return () if "val" in explicit else PARTS[:2] if explicit else PARTS

    def _repeat_split(self, state: dict[str, Any]) -> bool:
        """Also draws the split by the settings of the checkpoint's run, if the data is that run's."""
        assert self.store is not None
        has_changed = super()._repeat_split(state)
        if state.get("fingerprint") == self.fingerprint() and "split_seed" in (settings := state.get("settings", {})):
            self.split, self.split_seed = tuple(settings["split"]), settings["split_seed"]
            self.parts = self._split(self.store.names)
            return False
        return has_changed

    def _split(self, names: Sequence[str]) -> Mapping[str, Sequence[int]]:
        """Splits each data set. One that repeats classes of another puts them in the same parts, as far as it can."""
        indices = {
            dataset: [index for index, name in enumerate(names) if self._dataset_of.get(name, "") == dataset]
            for dataset in self._explicit_parts
        }
        signatures = self._short_signatures() if len(indices) > 1 else {}
        parts, others = {part: list[int]() for part in PARTS}, list[SeenClasses]()
        for dataset in sorted(indices, key=lambda dataset: (len(self._random_parts(dataset)), len(indices[dataset]))):
            own = indices[dataset]
            drawn = self._split_one([names[index] for index in own], self._explicit_parts[dataset])
            split, seen = {part: [own[position] for position in drawn[part]] for part in PARTS}, dict[int, str]()
            for other in others:
                named = {i: found for i in own if (found := other.part_by_name(names[i], dataset))}
                copied = {i: found for i in own if (found := other.part_by_examples(signatures[names[i]]))}
                seen = (named if other.are_most_of(len(named), len(own)) else {}) | copied | seen
            random = {part: split[part] for part in self._random_parts(dataset)}
            split |= rearranged(random, {index: part for index, part in seen.items() if part in random})
            others.append(SeenClasses({part: [names[index] for index in split[part]] for part in PARTS}, signatures))
            parts = {part: sorted(parts[part] + split[part]) for part in PARTS}
        return parts

    def _split_one(self, names: Sequence[str], explicit: Sequence[str]) -> Mapping[str, Sequence[int]]:
        """Splits the classes of one data set, whose files give the parts in `explicit`."""
        rng = np.random.default_rng(self.split_seed)
        if not explicit:
            ends = np.round(np.cumsum(self.split[:2]) * len(names)).astype(int)
            chunks = np.split(rng.permutation(len(names)), ends)
            return {part: sorted(rows.tolist()) for part, rows in zip(PARTS, chunks, strict=True)}
        parts = dict(super()._split(names))
        if "val" not in explicit:
            order = rng.permutation(parts["train"]).tolist()
            end = round(len(order) * self.split[0] / (sum(self.split[:2]) or 1))
            parts |= {"train": sorted(order[:end]), "val": sorted(order[end:])}
        return parts

    def _remedy_for_ways(self, views: int) -> str:
        """Suggests a `split` that leaves each part enough classes, if there is one."""
        if (explicit := self._explicit_parts.get("")) is None:
            return super()._remedy_for_ways(views)
        needed = -(-self.spec.ways // views)
        count = sum(len(self.parts[part]) for part in PARTS if part not in explicit or part == "train")
        held_out = needed * (1 if explicit else 2)
        for_training = self.train_ways if isinstance(self.train_ways, int) else needed
        enough = self.has_random_split and count - held_out >= for_training
        if not enough or (explicit and len(self.parts["test"]) < needed):
            return super()._remedy_for_ways(views)
        total = count + needed if explicit else count
        fraction = round(needed / total, 6)
        return f"`--data.split '[{1 - 2 * fraction:.6f}, {fraction}, {fraction}]'` works"


def part_folders(root: Path, listing: Listing) -> dict[str, Path]:
    """Returns the folder of each part that `root` has, such as `train/`."""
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


def part_tables(root: Path) -> dict[str, Path]:
    """Returns the table of each part that `root` has, such as `train.csv`."""
    tables = [path for path in sorted(root.iterdir()) if path.suffix.lower() in SUFFIXES and path.is_file()]
    named = [path for path in tables if path.stem.lower() in PART_NAMES]
    named = [path for path in named if path.suffix.lower() not in (".parquet", ".xlsx")] or named  # copies beside them
    parts = {PART_NAMES[path.stem.lower()]: path for path in named}
    if len(parts) < len(named):
        raise bl.BilevelError(f"{root} has {', '.join(path.name for path in named)}. Keep one for each part.")
    return parts


def _has_plain_tables(folder: Path) -> bool:
    """Returns whether the folder has tables of text that give the classes, so that shards beside them are copies."""
    tables = (path for path in folder.iterdir() if path.suffix.lower() in SUFFIXES and not is_shard(path))
    return any(path.stem.lower() in PART_NAMES for path in tables)


def require_disjoint(parts: Mapping[str, Mapping[str, object]], root: Path) -> None:
    """Raises if a class is in two parts."""
    for first, second in itertools.combinations(parts, 2):
        if shared := sorted(parts[first].keys() & parts[second].keys()):
            raise bl.BilevelError(
                f"The class {shared[0]!r} is in both the {first} and the {second} part of {root}. Few-shot "
                "learning is scored on unseen classes: keep each class in one part, or rename distinct ones. If all "
                "parts have the same classes, point `data.root` at one part, such as its folder or "
                "'data/train-*.parquet', whose classes are then split."
            )


def join_parts(parts: Mapping[str, Mapping[str, list[Path]]], root: Path) -> dict[str, list[Path]]:
    """Returns the classes of all parts, each with its part as a prefix of its name."""
    require_disjoint(parts, root)
    return {f"{part}/{name}": files for part, classes in parts.items() for name, files in classes.items()}


def paths_of(root: str | Sequence[str]) -> list[Path]:
    """Returns the paths in `data.root`, and raises if one is no folder, table, shard or pattern."""
    paths = [Path(path).expanduser() for path in ([root] if isinstance(root, str | Path) else root)]
    for path in paths:
        is_known_file = path.is_file() and (path.suffix.lower() in (*SUFFIXES, ".txt") or is_shard(path))
        if not (path.is_dir() or is_known_file or is_pattern(path)):
            raise bl.BilevelError(f"{path} is not a folder, a table or a shard. Check `data.root`.")
    return paths
