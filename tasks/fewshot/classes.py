"""The base class of the few-shot data modules, which divide their classes into the *parts* train, val and test."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Literal, Protocol

import numpy as np
from lightning.pytorch.utilities import rank_zero_warn
from torch import nn

import bilevel_lightning as bl

from ..io.cache import cache_folder, digest
from ..io.listing import Listing
from ..pretrained.backbone import Pretrained, pretrained_in
from .episode_spec import EpisodeSampler, EpisodeSpec, StoredClass
from .sampler import FixedInputSampler
from .seen_classes import PARTS, SIGNATURE_SIZE, SeenClasses, Split, rearranged, signature
from .trunk_cache import DeviceCacheSampler, TrunkCache, drop_stale, open_trunk_cache

_OTHER_CLASSES = "If these are other classes than it was trained on, give `--data.match_names false`"
_AUTO_LIMITS = EpisodeSpec(ways=20, shots=3, queries=3)  # the largest sizes that "auto" chooses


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


class ClassEpisodes(bl.EpisodicData, ABC):
    """N-way k-shot episodes, with disjoint classes for training, validation and test.

    Args:
        ways: The number of classes in a validation or test episode.
        shots: The number of support examples of each class in a validation or test episode.
        queries: The number of queries of each class in a validation or test episode.
        train_ways: The number of classes in a training episode. The default is `ways`, and "auto" is 20 or as many as
            there are.
        train_shots: The number of support examples of each class in training. The default is `shots`, and "auto" is 3
            or as many as the smallest class allows.
        train_queries: The number of queries of each class in training. The default is `queries`, and "auto" is 3 or as
            many as the smallest class allows.
        varying: Whether to sample each episode's sizes by Meta-Dataset's rule, in place of the ways, shots and queries:
            5 to 50 classes, up to 500 support examples in unequal numbers, and up to 10 queries of each class.
        train_per_class: Uses only this many examples from the start of each training class.
        val_per_class: Uses only this many examples from the start of each validation class.
        test_per_class: Uses only this many examples from the start of each test class.
        trunk_gigabytes: The disk space that the cached outputs of a `Pretrained` backbone's frozen blocks may take, for
            each of training, validation and test. With 0 they are computed at each use.
        cache_dir: The folder for caches. The default is `bilevel-lightning` in the user's cache folder.
        num_workers: The number of DataLoader workers of each rank. The default is up to 4 on a GPU, and none on a CPU.
        match_names: Whether a class counts as one of the checkpoint's if only its name is the same. Turn it off to test
            on other classes whose names coincide with the trained ones, as numbers do.
    """

    _KIND: ClassVar[str]

    def __init__(
        self,
        ways: int = 5,
        shots: int = 1,
        queries: int = 5,
        train_ways: int | Literal["auto"] | None = None,
        train_shots: int | Literal["auto"] | None = None,
        train_queries: int | Literal["auto"] | None = None,
        varying: bool = False,
        train_per_class: int | None = None,
        val_per_class: int | None = None,
        test_per_class: int | None = None,
        trunk_gigabytes: float = 10.0,
        cache_dir: str | None = None,
        val_episodes: int = 200,
        test_episodes: int = 1000,
        seed: int | None = None,
        num_workers: int | None = None,
        match_names: bool = True,
    ) -> None:
        super().__init__(val_episodes=val_episodes, test_episodes=test_episodes, seed=seed, num_workers=num_workers)
        with bl.Checks(self) as check:
            train_sizes = {"train_ways": train_ways, "train_shots": train_shots, "train_queries": train_queries}
            numbers = {name: None if value == "auto" else value for name, value in train_sizes.items()}
            check.count(least=2, ways=ways, train_ways=numbers.pop("train_ways"))
            check.count(least=1, shots=shots, queries=queries, **numbers)
            check.count(
                least=2, train_per_class=train_per_class, val_per_class=val_per_class, test_per_class=test_per_class
            )
            check.non_negative(trunk_gigabytes=trunk_gigabytes)
        self.spec, self.varying = EpisodeSpec(ways, shots, queries), varying
        self.train_ways, self._train_sizes = train_ways, list(train_sizes.values())
        pairs = zip(self._train_sizes, _AUTO_LIMITS, self.spec, strict=True)
        self.train_spec = EpisodeSpec(
            *(limit if requested == "auto" else requested or default for requested, limit, default in pairs)
        )
        self._per_class = {"train": train_per_class, "val": val_per_class, "test": test_per_class}
        self.trunk_gigabytes, self.cache_dir = trunk_gigabytes, cache_dir
        self.match_names = match_names
        self.listing = Listing()
        self.store: ClassStore | None = None
        self.parts: Mapping[str, Sequence[int]] = {}
        self.pretrained: Pretrained | None = None
        self._dataset_of: dict[str, str] = {}  # by class name, if there are several data sets
        self._signed: tuple[ClassStore | None, dict[str, list[int]]] = None, {}  # a store, and its short signatures
        self._kept: tuple[object, object] = None, None  # the split that `keep_split` last took, and the resulting parts
        self._is_backbone = False
        self._trunk_caches: dict[str, TrunkCache | None] = {}

    def prepare_for(self, module: nn.Module) -> None:
        """Finds the module's `Pretrained`, and drops data that were preprocessed for another one."""
        pretrained = pretrained_in(module)
        if pretrained is not None:
            pretrained.require(self._KIND)
        self._is_backbone = pretrained is backbone_of(module)  # a wrapper around it might not accept cached outputs
        if pretrained is not self.pretrained:
            self.pretrained, self.store, self._trunk_caches = pretrained, None, {}

    def _running_module(self) -> nn.Module | None:
        trainer = self.trainer
        return trainer.lightning_module if trainer is not None and trainer.state.status == "running" else None

    def _prepare_for_running_module(self) -> None:
        """Calls `prepare_for` with the running Trainer's module, because a plain Trainer does not call it."""
        if (module := self._running_module()) is not None:
            self.prepare_for(module)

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

    def _remedy_for_ways(self, views: int) -> str:
        """Returns the advice for an error about a part with too few classes."""
        ways = min(self._fewest_classes(part) for part in PARTS[1:]) * views
        if min(ways, train_classes := self._fewest_classes("train") * views) < 2:
            return "each part needs two classes or more, so add some"
        ways = min(ways, self.spec.ways, train_classes)
        too_many = isinstance(self.train_ways, int) and self.train_ways > train_classes
        train_flag = f" --data.train_ways {train_classes}" if too_many else ""
        return f"`--data.ways {ways}{train_flag}` works"

    def _split(self, names: Sequence[str]) -> Mapping[str, Sequence[int]]:
        """Returns the class indices of each part. By default a class's name starts with its part."""
        return {part: [i for i, name in enumerate(names) if name.startswith(f"{part}/")] for part in PARTS}

    def _classes_by_dataset(self, part: str) -> dict[str, list[StoredClass]]:
        """Returns the part's classes for each data set. If there is only one data set, its name is empty."""
        assert self.store is not None
        store, datasets = self.store, {name: list[StoredClass]() for name in self._datasets()}
        starts = np.cumsum([0, *store.counts]).tolist()
        for index in self.parts[part]:
            size = min(store.counts[index], self._per_class.get(part) or store.counts[index])
            name = store.names[index]
            datasets[self._dataset_of.get(name, "")].append(StoredClass(name, starts[index], size))
        return datasets

    def _fewest_classes(self, part: str) -> int:
        """Returns the smallest number of classes that any data set has in this part."""
        return min(map(len, self._classes_by_dataset(part).values()))

    def _views(self, part: str) -> int:
        """Returns how many classes each stored class counts as, through rotations and flips."""
        return 1

    @abstractmethod
    def prepare_data(self) -> None:
        """Reads the data into `store` and divides its classes into `parts`, unless that has been done."""

    @abstractmethod
    def _sampler(self, episode_sampler: EpisodeSampler, part: str) -> bl.StagedSampler | bl.IndexedSampler:
        """Returns a sampler that loads the inputs of this part's episodes."""

    @abstractmethod
    def _content(self, row: int) -> bytes:
        """Returns the example in this row of the store, by which its class is recognised under another name."""

    def _class_signatures(self, examples: int | None = None) -> dict[str, list[int]]:
        """Returns the signature of each class's first `examples`, or of all of them, by the class's name."""
        assert self.store is not None
        starts = itertools.accumulate(self.store.counts, initial=0)
        return {
            name: signature(map(self._content, range(start, start + count)[:examples]))
            for name, start, count in zip(self.store.names, starts, self.store.counts, strict=False)
        }

    def setup(self, stage: str) -> None:
        self.prepare_data()
        drop_stale(self._trunk_caches, self.pretrained)
        assert self.store is not None
        if stage == "fit" and self._kept[1] is self.parts:
            self.parts = self._split(self.store.names)
        if isinstance(module := self._running_module(), bl.EpisodicModule):
            if stage == "fit":
                module.run_record.data_state = self.state_dict()
            elif module.run_record.data_state is not None:
                self.keep_split(module.run_record.data_state)
        parts = {"fit": PARTS, "validate": ["val"]}.get(stage, ["test"])
        with bl.Checks(self) as check:
            specs = {part: self._checked_spec(part, check) for part in parts}
        for part, spec in specs.items():
            datasets = self._classes_by_dataset(part)
            if part == "train" or len(datasets) == 1:
                groups = {part: [*datasets.values()]}
            else:
                groups = {f"{part}/{name}": [datasets[name]] for name in datasets}
            for key, group in groups.items():
                self.samplers[key] = self._sampler(EpisodeSampler(group, spec, self._views(part)), part)

    def _checked_spec(self, part: str, check: bl.Checks) -> EpisodeSpec | None:
        """Checks that the part has enough classes and examples, and returns its episode sizes, if they are fixed."""
        stored_classes = [*itertools.chain(*self._classes_by_dataset(part).values())]
        classes = self._fewest_classes(part) * self._views(part)
        if part == "train":
            smallest = min((stored.size for stored in stored_classes), default=2)
            self.train_spec = self._resolve_auto_spec(classes, smallest)
        spec, prefix = (self.train_spec, "train_") if part == "train" else (self.spec, "")
        spec, where = EpisodeSpec(2, 1, 1) if self.varying else spec, " in one data set" if self._dataset_of else ""
        if self._kept[1] is self.parts:
            fewer = f"give `--data.ways {classes}`, or " if classes > 1 else ""
            remedy = f"the checkpoint's classes keep their parts, so {fewer}add new classes. {_OTHER_CLASSES}"
        else:
            remedy = self._remedy_for_ways(self._views("test"))
        check.that(
            spec.ways <= classes,
            f"`{prefix}ways` is {spec.ways}, but the {part} part has {classes} classes{where}; {remedy}.",
        )
        needed = spec.shots + spec.queries
        short = [f"{stored.name} ({stored.size})" for stored in stored_classes if stored.size < needed]
        check.that(
            not short,
            f"`{prefix}shots` + `{prefix}queries` is {needed}, and {len(short)} {part} classes have fewer "
            f"{self._KIND}: {', '.join(short[:3])}{(', …' if len(short) > 3 else '')}; lower the two, or add "
            f"{self._KIND}.",
        )
        return None if self.varying else spec

    def _resolve_auto_spec(self, classes: int, examples: int) -> EpisodeSpec:
        """Returns the sizes of a training episode, with each "auto" size lowered to what the data allow."""
        (ways, shots, queries), auto = self.train_spec, [size == "auto" for size in self._train_sizes]
        ways = max(min(ways, classes), 2) if auto[0] else ways
        shots = max(min(shots, examples // 2 if auto[2] else examples - queries), 1) if auto[1] else shots
        return EpisodeSpec(ways, shots, max(min(queries, examples - shots), 1) if auto[2] else queries)

    def _with_trunk_cache(self, sampler: FixedInputSampler, part: str) -> FixedInputSampler | DeviceCacheSampler:
        """Returns a sampler that gives the trunk's cached outputs where possible, and otherwise `sampler` itself.

        The open caches are remembered, because the backbone may be sharded by the time of the next `setup`.
        """
        if self.pretrained is None or not self._is_backbone or not self.pretrained.has_fixed_trunk():
            return sampler
        assert self.store is not None
        device, autocast = self.hardware()
        key = digest([self.store.checksum, sampler.episode_sampler.rows().tolist(), str(autocast)])
        if key not in self._trunk_caches:
            folder, max_bytes = cache_folder(self.cache_dir), 1e9 * self.trunk_gigabytes
            self._trunk_caches[key] = open_trunk_cache(
                sampler, self.pretrained, folder, self.store.checksum, max_bytes, device, autocast
            )
        cache = self._trunk_caches[key]
        if part == "train" and cache is not None and cache.fits_on(device):
            return DeviceCacheSampler(sampler, cache)
        return replace(sampler, cached=cache)

    def describe(self) -> list[str]:
        lines = []
        for part in self.parts:
            for name, stored_classes in self._classes_by_dataset(part).items():
                count = sum(stored.size for stored in stored_classes)
                lines.append(f"{part}{name and f' of {name}'}: {len(stored_classes):,} classes, {count:,} {self._KIND}")
        return [*lines, *self._extra_description(), *self.listing.left_out()]

    def _extra_description(self) -> list[str]:
        return []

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
            self._repeat_split(state)
            return
        if self._kept[0] is state["split"] and self._kept[1] is self.parts:
            return
        parts = self._stored_split(state) or self._split_around(state)
        if parts != {part: list(indices) for part, indices in self.parts.items()}:
            left_out = len(self.store.names) - len({*itertools.chain(*parts.values())})
            rank_zero_warn(
                "The checkpoint's split is kept for the classes that it knows"
                + (f", and {left_out} other classes are left out." if left_out else ".")
            )
        self.parts = parts
        self._kept = state["split"], parts

    def _repeat_split(self, state: dict[str, Any]) -> None:
        """Raises if the split of a checkpoint that does not hold it cannot be drawn again."""
        if (
            self.match_names
            and self.has_random_split
            and "fingerprint" in state
            and (change := self.change_since(state))
        ):
            raise bl.BilevelError(
                f"This checkpoint does not hold its split, and the data has changed ({change}), so its training "
                f"classes might be scored. Restore the data as it was. {_OTHER_CLASSES}."
            )

    def _split_around(self, state: dict[str, Any]) -> Split:
        """Returns a split of other data than the checkpoint's, in which its classes are in no later part than there."""
        assert self.store is not None
        names, earlier = self.store.names, SeenClasses(state["split"], state.get("signatures", {}))
        signatures = self._class_signatures() if state.get("signatures") else {}
        own, parts = self._split(names), {part: list[int]() for part in PARTS}
        seen: dict[int, str] = {}
        for index, name in enumerate(names):
            by_name = earlier.part_by_name(name, self._dataset_of.get(name, "")) if self.match_names else None
            if found := earlier.part_by_examples(signatures.get(name, ())) or by_name:
                seen[index] = found
        for dataset in self._datasets():
            split = {part: [i for i in own[part] if self._dataset_of.get(names[i], "") == dataset] for part in PARTS}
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
        short = [part for part in kept if part != "train" and len(kept[part]) * self._views(part) < self.spec.ways]
        return kept | {part: kept[part] + new for part in short}


def backbone_of(module: nn.Module) -> nn.Module:
    """Returns the backbone of an `EpisodicModule`, and any other module as it is."""
    return module.backbone if isinstance(module, bl.EpisodicModule) else module
