"""The base class of the few-shot data modules, which checks the sizes of episodes and builds their samplers."""

import itertools
from abc import abstractmethod
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from torch import nn

import bilevel_lightning as bl

from ..io.cache import cache_folder, digest
from ..io.listing import Listing
from ..pretrained.backbone import Pretrained, pretrained_in
from .episode_spec import EpisodeSampler, EpisodeSpec, StoredClass, interleave_classes
from .kept_split import OTHER_CLASSES, SplitClasses
from .sampler import FixedInputSampler
from .seen_classes import PARTS
from .trunk_cache import DeviceCacheSampler, TrunkCache, drop_stale, open_trunk_cache

_AUTO_LIMITS = EpisodeSpec(ways=20, shots=3, queries=3)  # the largest sizes that "auto" chooses


class ClassEpisodes(SplitClasses):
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
        all_classes: Whether a test draws from all classes on which the checkpoint was neither trained nor validated,
            and not only from the test part. The default does so for data that is mostly new to the checkpoint, and
            whose files give no split.
        query_skew: Draws the classes' shares of each episode's `ways` × `queries` queries from a Dirichlet distribution
            with this concentration, in training too. Lower it for more uneven shares: 2 is usual in the literature, and
            0.1 leaves most classes out. The default gives each class the same number.
    """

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
        all_classes: bool | None = None,
        query_skew: float | None = None,
    ) -> None:
        super().__init__(
            match_names,
            all_classes,
            val_episodes=val_episodes,
            test_episodes=test_episodes,
            seed=seed,
            num_workers=num_workers,
        )
        with bl.Checks(self) as check:
            train_sizes = {"train_ways": train_ways, "train_shots": train_shots, "train_queries": train_queries}
            numbers = {name: None if value == "auto" else value for name, value in train_sizes.items()}
            check.count(least=2, ways=ways, train_ways=numbers.pop("train_ways"))
            check.count(least=1, shots=shots, queries=queries, **numbers)
            check.count(
                least=2, train_per_class=train_per_class, val_per_class=val_per_class, test_per_class=test_per_class
            )
            check.non_negative(trunk_gigabytes=trunk_gigabytes)
            check.positive(query_skew=1 if query_skew is None else query_skew)
        self.spec, self.varying, self.query_skew = EpisodeSpec(ways, shots, queries), varying, query_skew
        self.train_ways, self._train_sizes = train_ways, list(train_sizes.values())
        pairs = zip(self._train_sizes, _AUTO_LIMITS, self.spec, strict=True)
        self.train_spec = EpisodeSpec(
            *(limit if requested == "auto" else requested or default for requested, limit, default in pairs)
        )
        self._per_class = {"train": train_per_class, "val": val_per_class, "test": test_per_class}
        self.trunk_gigabytes, self.cache_dir = trunk_gigabytes, cache_dir
        self.listing = Listing()
        self.pretrained: Pretrained | None = None
        self._episode_samplers: dict[str, EpisodeSampler] = {}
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

    def _remedy_in_evaluation(self, part: str, classes: int) -> str:
        """Returns the advice for an error about the scored part, which has only so many classes."""
        flags = [f"`--data.ways {classes}`"] if classes > 1 else []
        if (
            part == "test"
            and len(self._unseen()) > len(self._part(part))
            and not self._are_too_few(len(self._unseen()), part)
        ):
            flags.append("`--data.all_classes true`")
        remedy = f"give {' or '.join(flags)}, or add new classes" if flags else "add new classes"
        if self._kept.parts is self.parts and self._kept.seen:
            return f"the checkpoint's classes keep their parts, so {remedy}. {OTHER_CLASSES}"
        return remedy

    def _remedy_for_ways(self, views: int) -> str:
        """Returns the advice for an error in a fit about a part with too few classes."""
        ways = min(self._fewest_classes(part) for part in PARTS[1:]) * views
        if min(ways, train_classes := self._fewest_classes("train") * views) < 2:
            return "each part needs two classes or more, so add some"
        ways = min(ways, self.spec.ways, train_classes)
        too_many = isinstance(self.train_ways, int) and self.train_ways > train_classes
        train_flag = f" --data.train_ways {train_classes}" if too_many else ""
        return f"`--data.ways {ways}{train_flag}` works"

    def _classes_by_dataset(self, part: str) -> dict[str, list[StoredClass]]:
        """Returns the part's classes for each data set. If there is only one data set, its name is empty."""
        assert self.store is not None
        store, datasets = self.store, {name: list[StoredClass]() for name in self._datasets()}
        starts = np.cumsum([0, *store.counts]).tolist()
        for index in self._part(part):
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

    def _are_too_few(self, classes: int, part: str) -> bool:
        return classes * self._views(part) < self.spec.ways

    @abstractmethod
    def _sampler(self, episode_sampler: EpisodeSampler, part: str) -> bl.StagedSampler | bl.IndexedSampler:
        """Returns a sampler that loads the inputs of this part's episodes."""

    def setup(self, stage: str) -> None:
        self.prepare_data()
        drop_stale(self._trunk_caches, self.pretrained)
        assert self.store is not None
        self._stage = stage
        if stage == "fit" and self._kept.parts is self.parts:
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
                self._episode_samplers[key] = EpisodeSampler(group, spec, self._views(part), self.query_skew)
                self.samplers[key] = self._sampler(self._episode_samplers[key], part)

    def _checked_spec(self, part: str, check: bl.Checks) -> EpisodeSpec | None:
        """Checks that the part has enough classes and examples, and returns its episode sizes, if they are fixed."""
        stored_classes = [*itertools.chain(*self._classes_by_dataset(part).values())]
        classes = self._fewest_classes(part) * self._views(part)
        if part == "train":
            smallest = min((stored.size for stored in stored_classes), default=2)
            self.train_spec = self._resolve_auto_spec(classes, smallest)
        spec, prefix = (self.train_spec, "train_") if part == "train" else (self.spec, "")
        spec, where = EpisodeSpec(2, 1, 1) if self.varying else spec, " in one data set" if self._dataset_of else ""
        is_fit = self._stage == "fit"
        remedy = self._remedy_for_ways(self._views("test")) if is_fit else self._remedy_in_evaluation(part, classes)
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

    def episode_settings(self) -> dict[str, Any]:
        return ({"varying": True} if self.varying else self.spec._asdict()) | {"query_skew": self.query_skew}

    def episode_identity(self, key: str, seed: int) -> bytes | None:
        """Identifies an episode by the data's checksum and its rows there, so that no input is read."""
        if key not in self._episode_samplers:  # A subclass has added the set.
            return super().episode_identity(key, seed)
        sampled = self._episode_samplers[key](np.random.default_rng(seed))
        return repr(
            [self.fingerprint(), [(entry.view, entry.rows.tolist(), entry.shots) for entry in sampled]]
        ).encode()

    def episode_texts(self, key: str, seed: int) -> list[str]:
        if key not in self._episode_samplers:
            return []
        sampled = self._episode_samplers[key](np.random.default_rng(seed))
        rows = np.concatenate([entry.rows for entry in sampled])[interleave_classes(sampled)[0]]
        return [text for row in rows.tolist() if (text := self._text(row)) is not None]

    def _text(self, row: int) -> str | None:
        """Returns the example in this row of the store, if it is a text."""
        return None

    def describe(self) -> list[str]:
        lines = []
        for part in self.parts:
            for name, stored_classes in self._classes_by_dataset(part).items():
                count = sum(stored.size for stored in stored_classes)
                lines.append(f"{part}{name and f' of {name}'}: {len(stored_classes):,} classes, {count:,} {self._KIND}")
        return [*lines, *self._extra_description(), *self.listing.left_out()]

    def _extra_description(self) -> list[str]:
        return []


def backbone_of(module: nn.Module) -> nn.Module:
    """Returns the backbone of an `EpisodicModule`, and any other module as it is."""
    return module.backbone if isinstance(module, bl.EpisodicModule) else module
