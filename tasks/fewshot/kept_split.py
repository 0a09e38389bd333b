"""Divides classes into the *parts* train, val and test, and keeps a checkpoint's classes out of an evaluation."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from lightning.pytorch.utilities import rank_zero_warn

import bilevel_lightning as bl

from .seen_classes import PARTS, SIGNATURE_SIZE, SeenClasses, Split, rearranged, signature

OTHER_CLASSES = "If these are other classes than it was trained on, give `--data.match_names false`"


class ClassStore(Protocol):
    """Examples in the order of their classes. An example's index in the store is called its row.

    Attributes:
        names: The name of each class.
        counts: The number of examples in each class.
    """

    names: list[str]
    counts: list[int]

    @property
    def checksum(self) -> str:
        """A digest of the examples and the class sizes."""


class _Kept(NamedTuple):
    """The checkpoint's split that `keep_split` last took, the resulting parts, and its part of each known class."""

    split: object
    parts: object
    seen: Mapping[int, str]


class SplitClasses(bl.EpisodicData, ABC):
    """A data module whose classes are split into parts. A checkpoint holds the split, and an evaluation keeps it."""

    _KIND: ClassVar[str]

    def __init__(self, match_names: bool, all_classes: bool | None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.match_names, self.all_classes = match_names, all_classes
        self._stage = "fit"  # of the last `setup`
        self.store: ClassStore | None = None
        self.parts: Mapping[str, Sequence[int]] = {}
        self._dataset_of: dict[str, str] = {}  # by class name, if there are several data sets
        self._signed: tuple[ClassStore | None, dict[str, list[int]]] = None, {}  # a store, and its short signatures
        self._kept = _Kept(None, None, {})

    @abstractmethod
    def prepare_data(self) -> None:
        """Reads the data into `store` and divides its classes into `parts`, unless that has been done."""

    @abstractmethod
    def _content(self, row: int) -> bytes:
        """Returns the example in this row of the store, by which its class is recognised under another name."""

    @abstractmethod
    def _are_too_few(self, classes: int, part: str) -> bool:
        """Returns whether so many classes are too few for an episode of this part."""

    def _random_parts(self, dataset: str) -> Sequence[str]:
        """Returns the parts among which a data set's classes are divided at random."""
        return ()

    @property
    def has_random_split(self) -> bool:
        """Whether the split is at least partly random, so that adding or removing a class changes it."""
        return any(map(self._random_parts, self._datasets()))

    def _datasets(self) -> list[str]:
        """Returns the names of the data sets. If there is only one, its name is empty."""
        return list(dict.fromkeys(self._dataset_of.values())) or [""]

    def _split(self, names: Sequence[str]) -> Mapping[str, Sequence[int]]:
        """Returns the class indices of each part. By default a class's name starts with its part."""
        return {part: [i for i, name in enumerate(names) if name.startswith(f"{part}/")] for part in PARTS}

    def _class_signatures(self, examples: int | None = None) -> dict[str, list[int]]:
        """Returns the signature of each class's first `examples`, or of all of them, by the class's name."""
        assert self.store is not None
        starts = itertools.accumulate(self.store.counts, initial=0)
        return {
            name: signature(map(self._content, range(start, start + count)[:examples]))
            for name, start, count in zip(self.store.names, starts, self.store.counts, strict=False)
        }

    def fingerprint(self) -> str:
        return f"{self._KIND} with the checksum {self.store.checksum}" if self.store else ""

    def _names(self) -> dict[str, list[str]]:
        return {part: [self.store.names[i] for i in indices] for part, indices in self.parts.items() if self.store}

    def _short_signatures(self) -> dict[str, list[int]]:
        """Returns the signatures that a checkpoint holds."""
        if self.store is not None and self._signed[0] is not self.store:
            self._signed = self.store, self._class_signatures(SIGNATURE_SIZE)
        return self._signed[1]

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"split": self._names(), "signatures": self._short_signatures()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restores the state, and sets the data up again, because a Trainer calls this after `setup`."""
        if self.trainer is not None and (stage := self.trainer.state.fn) is not None:
            self.follow(state_dict, training=stage == "fit")
            self.prepare_data()
            if stage == "fit":
                self.parts = self._stored_split(state_dict) or self.parts
            else:
                self.keep_split(state_dict)
            self.setup(stage.value)
        super().load_state_dict(state_dict)

    def _stored_split(self, state: dict[str, Any]) -> Split | None:
        """Returns the checkpoint's split, if it is one of these very classes and examples."""
        if self.store is None or "split" not in state or state.get("fingerprint") != self.fingerprint():
            return None
        index_of = {name: index for index, name in enumerate(self.store.names)}
        if index_of.keys() != {*itertools.chain(*state["split"].values())}:
            return None
        return {part: [index_of[name] for name in names] for part, names in state["split"].items()}

    def change_since(self, state: dict[str, Any]) -> str | None:
        if (change := super().change_since(state)) or "split" not in state or self._stored_split(state):
            return change
        before, now = ([len(names) for names in split.values()] for split in (state["split"], self._names()))
        return None if before == now else f"{before} classes in its parts; now {now}"

    def keep_split(self, state: dict[str, Any]) -> None:
        """Divides the classes again, so that none that the checkpoint was trained on is scored."""
        assert self.store is not None
        if "split" not in state:
            is_other = self._repeat_split(state) and not self.match_names
            self._kept = _Kept(None, self.parts, {} if is_other else _part_of_each(self.parts))
            return
        if self._kept.split is state["split"] and self._kept.parts is self.parts:
            return
        stored, own = self._stored_split(state), {part: list(indices) for part, indices in self.parts.items()}
        seen = _part_of_each(stored) if stored else self._seen_classes(state)
        self.parts = stored or self._split_around(SeenClasses(state["split"], {}), seen)
        self._kept = _Kept(state["split"], self.parts, seen)
        if self.parts != own:
            left_out = len(self.store.names) - len({*itertools.chain(*self.parts.values()), *self._all_for_test()})
            rank_zero_warn(
                "The checkpoint's split is kept for the classes that it knows"
                + (f", and {left_out} other classes are left out." if left_out else ".")
            )

    def _repeat_split(self, state: dict[str, Any]) -> bool:
        """Returns whether the data differs from that of a checkpoint that does not hold its split.

        It raises if the checkpoint's training classes might then be scored.
        """
        change = self.change_since(state) if "fingerprint" in state else None
        if change and self.match_names and (self.has_random_split or self.all_classes):
            raise bl.BilevelError(
                f"This checkpoint does not hold its split, and the data has changed ({change}), so its training "
                f"classes might be scored. Restore the data as it was. {OTHER_CLASSES}."
            )
        return bool(change)

    def _seen_classes(self, state: dict[str, Any]) -> dict[int, str]:
        """Returns the checkpoint's part of each class that it knows, in other data than its own."""
        assert self.store is not None
        earlier, seen = SeenClasses(state["split"], state.get("signatures", {})), {}
        signatures = self._class_signatures() if state.get("signatures") else {}
        for index, name in enumerate(self.store.names):
            by_name = earlier.part_by_name(name, self._dataset_of.get(name, "")) if self.match_names else None
            if found := earlier.part_by_examples(signatures.get(name, ())) or by_name:
                seen[index] = found
        return seen

    def _of_dataset(self, dataset: str, indices: Iterable[int]) -> list[int]:
        """Returns those of the classes that belong to this data set."""
        assert self.store is not None
        return [index for index in indices if self._dataset_of.get(self.store.names[index], "") == dataset]

    def _split_around(self, earlier: SeenClasses, seen: Mapping[int, str]) -> Split:
        """Returns a split of other data than the checkpoint's, in which its classes are in no later part than there."""
        assert self.store is not None
        own, parts = self._split(self.store.names), {part: list[int]() for part in PARTS}
        for dataset in self._datasets():
            split = {part: self._of_dataset(dataset, own[part]) for part in PARTS}
            split |= self._redrawn({part: split[part] for part in self._random_parts(dataset)}, seen, earlier)
            for part in PARTS:
                parts[part] += sorted(index for index in split[part] if part == "train" or seen.get(index) != "train")
        return parts

    def _redrawn(self, split: Split, seen: Mapping[int, str], earlier: SeenClasses) -> Split:
        """Returns the random parts of one data set, with the `seen` classes in their earlier parts.

        A version of the earlier data gets the earlier split, so that the scores can be compared. Its new classes then
        serve only a part that has too few for an episode.
        """
        classes = [*itertools.chain(*split.values())]
        new = [index for index in classes if index not in seen]
        if not earlier.are_most_of(len(classes) - len(new), len(classes)):
            return rearranged(split, seen)
        kept = {part: [index for index in classes if seen.get(index) == part] for part in split}
        short = [part for part in kept if part != "train" and self._are_too_few(len(kept[part]), part)]
        return kept | {part: kept[part] + new for part in short}

    def _unseen(self) -> list[int]:
        """Returns the classes on which the checkpoint was neither trained nor validated, or all if there is none."""
        assert self.store is not None
        seen = self._kept.seen if self._kept.parts is self.parts else {}
        return [index for index in range(len(self.store.names)) if seen.get(index, "test") == "test"]

    def _all_for_test(self) -> list[int]:
        """Returns the unseen classes of those data sets whose test takes all of them."""
        assert self.store is not None
        if self.all_classes is not None:
            return self._unseen() if self.all_classes else []
        added: list[int] = []
        for dataset in self._datasets() if self._kept.parts is self.parts else ():
            classes = self._of_dataset(dataset, range(len(self.store.names)))
            if "test" in self._random_parts(dataset) and 2 * len(self._kept.seen.keys() & classes) <= len(classes):
                added += self._of_dataset(dataset, self._unseen())
        return added

    def _part(self, part: str) -> Sequence[int]:
        """Returns the classes that a part has in the present stage, since a test may take those of the others."""
        if self._stage in ("fit", "validate") or not (added := set(self._all_for_test())):
            return self.parts[part]
        own = self.parts[part]
        return sorted(added.union(own)) if part == "test" else [index for index in own if index not in added]


def _part_of_each(split: Mapping[str, Sequence[int]]) -> dict[int, str]:
    return {index: part for part, indices in split.items() for index in indices}
