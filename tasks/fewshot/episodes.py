"""Images in classes, in three parts. Each image data set is a subclass of `ImageEpisodes`."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch.utilities import rank_zero_warn
from torch import nn

import bilevel_lightning as bl

from ..caches import cache_folder
from .cache import Classes, ImageStore, open_store
from .depths import Range
from .distortion import Distortion
from .images import ImageFormat
from .listing import Listing
from .sampler import ClassSampler, Form

PARTS = ("train", "val", "test")
_AUTO = Form(ways=20, shots=3, queries=3)  # the most that "auto" takes


class ImageEpisodes(bl.EpisodicData):
    """Episodes of images, decoded once into a cache.

    Args:
        image: How files become tensors.
        ways: Classes in a validation or test episode.
        shots: Support images of each class there.
        queries: Query images of each class there.
        train_ways: The same in training. The default is `ways`, and "auto" is 20 or as many as there are.
        train_shots: The default is `shots`, and "auto" is 3 or as many as the smallest class allows.
        train_queries: The default is `queries`, and "auto" likewise.
        turns: Counts each class as four, one for each quarter turn.
        flips: In training, also counts the mirror images of those as classes. It implies `turns` there.
        distortion: Random changes of each training image, made on the device.
        augment: torchvision transforms, for each training image as a tensor in [0, 1]. With any, all
            augmentation runs on the host.
        num_workers: Loader processes for each worker. The default is up to 4 on a GPU, and none on a CPU.
        cache_dir: The default is `bilevel-lightning` in the user's cache folder.
    """

    def __init__(
        self,
        image: ImageFormat = ImageFormat(),  # noqa: B008 (frozen)
        ways: int = 5,
        shots: int = 1,
        queries: int = 5,
        train_ways: int | Literal["auto"] | None = None,
        train_shots: int | Literal["auto"] | None = None,
        train_queries: int | Literal["auto"] | None = None,
        turns: bool = False,
        flips: bool = False,
        distortion: Distortion = Distortion(),  # noqa: B008 (frozen)
        augment: list[nn.Module] | None = None,
        cache_dir: str | None = None,
        val_episodes: int = 200,
        test_episodes: int = 1000,
        seed: int | None = None,
        num_workers: int | None = None,
    ) -> None:
        super().__init__(val_episodes=val_episodes, test_episodes=test_episodes, seed=seed, num_workers=num_workers)
        with bl.Checks(self) as check:
            given = {"train_ways": train_ways, "train_shots": train_shots, "train_queries": train_queries}
            numbers = {name: None if value == "auto" else value for name, value in given.items()}
            check.count(least=2, ways=ways, train_ways=numbers.pop("train_ways"))
            check.count(least=1, shots=shots, queries=queries, **numbers)
        self.image, self.turns, self.flips = image, turns, flips
        self.distortion, self.augment, self.cache_dir = distortion, augment or [], cache_dir
        self.form = Form(ways, shots, queries)
        self.train_ways, self._train_sizes = train_ways, list(given.values())
        pairs = zip(self._train_sizes, _AUTO, self.form, strict=True)
        self.train_form = Form(*(most if wanted == "auto" else wanted or default for wanted, most, default in pairs))
        self.listing = Listing(image.decoding)
        self.store: ImageStore | None = None
        self.parts: Mapping[str, Sequence[int]] = {}

    def _locate(self) -> tuple[str, Iterable[Path]]:
        """A name for this data on this machine, and the files that it is decoded from."""
        raise NotImplementedError

    def _decode(self) -> Classes:
        raise NotImplementedError

    def _range(self) -> Range | None:
        return self.image.range

    @property
    def drawn(self) -> bool:
        """Whether chance has a part in the split, so that other classes give another."""
        return False

    def _remedy_for_ways(self, views: int) -> str:
        ways = min(len(self.parts[part]) for part in PARTS[1:]) * views
        if min(ways, trained := len(self.parts["train"]) * views) < 2:
            return "each part needs two classes or more, so add some"
        ways = min(ways, self.form.ways, trained)
        more = f" --data.train_ways {trained}" if isinstance(self.train_ways, int) and self.train_ways > trained else ""
        return f"`--data.ways {ways}{more}` works"

    def _split(self, names: Sequence[str]) -> Mapping[str, Sequence[int]]:
        """The classes of each part. By default a class's name starts with its part."""
        return {part: [i for i, name in enumerate(names) if name.startswith(f"{part}/")] for part in PARTS}

    def follow(self, state: dict[str, Any], *, training: bool) -> None:
        stored = ImageFormat.stored(state.get("image_format", {}))
        image = replace(
            self.image, decoding=stored.decoding, range=self.image.range or (None if training else stored.range)
        )
        if image.decoding != self.image.decoding or (image != self.image and not training):
            self.image, self.store = image, None

    def prepare_data(self) -> None:
        if self.store is not None:
            return
        image, self.listing = self.image, Listing(self.image.decoding)
        name, files = self._locate()
        identity = [type(self).__name__, name, image.size, image.channels, image.invert]
        identity += [image.range, image.background, image.decoding]

        def decode() -> tuple[Classes, Range | None]:
            self.image = replace(image, range=self._range())
            return self._decode(), self.image.range

        self.store = store = open_store(cache_folder(self.cache_dir), identity, files, decode)
        self.image = replace(image, range=(store.range[0], store.range[1]) if store.range else None)
        self.parts = self._split(store.names)
        for line in (*self.listing.warnings, *store.warnings):
            rank_zero_warn(line)

    def setup(self, stage: str) -> None:
        self.prepare_data()
        with bl.Checks(self) as check:
            for part in {"fit": PARTS, "validate": ["val"]}.get(stage, ["test"]):
                self.samplers[part] = self._sampler(part, check)

    def _sampler(self, part: str, check: bl.Checks) -> ClassSampler:
        assert self.store is not None
        store, classes, training = self.store, self.parts[part], part == "train"
        views = 8 if self.flips and training else 4 if self.turns else 1
        if training:
            self.train_form = self._fitted(len(classes) * views, min((store.counts[i] for i in classes), default=2))
        form, prefix = (self.train_form, "train_") if training else (self.form, "")
        check.that(
            form.ways <= len(classes) * views,
            f"`{prefix}ways` is {form.ways}, but the {part} part has {len(classes) * views} classes; "
            f"{self._remedy_for_ways(4 if self.turns else 1)}.",
        )
        needed = form.shots + form.queries
        short = [f"{store.names[i]} ({store.counts[i]})" for i in classes if store.counts[i] < needed]
        check.that(
            not short,
            f"`{prefix}shots` + `{prefix}queries` is {needed}, and {len(short)} {part} classes have fewer images: "
            f"{', '.join(short[:3])}{(', …' if len(short) > 3 else '')}; lower the two, or add images.",
        )
        distortion, augment = (self.distortion, self.augment) if training else (Distortion(), [])
        return ClassSampler(store, classes, form, self.image, views, distortion, augment)

    def _fitted(self, classes: int, images: int) -> Form:
        """The training form, with what is "auto" lowered to the data."""
        (ways, shots, queries), auto = self.train_form, [size == "auto" for size in self._train_sizes]
        ways = max(min(ways, classes), 2) if auto[0] else ways
        shots = max(min(shots, images // 2 if auto[2] else images - queries), 1) if auto[1] else shots
        return Form(ways, shots, max(min(queries, images - shots), 1) if auto[2] else queries)

    def describe(self) -> list[str]:
        assert self.store is not None
        lines = [
            f"{part}: {len(indices):,} classes, {sum(self.store.counts[i] for i in indices):,} images"
            for part, indices in self.parts.items()
        ]
        if self.image.range:
            lines.append(f"Images of more than 8 bits are read from {self.image.range[0]:g} to {self.image.range[1]:g}")
        return [*lines, *self.listing.left_out()]

    def fingerprint(self) -> str:
        return f"images with the checksum {self.store.checksum}" if self.store else ""

    def _names(self) -> dict[str, list[str]]:
        return {part: [self.store.names[i] for i in indices] for part, indices in self.parts.items() if self.store}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"image_format": asdict(self.image), "split": self._names()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """A Trainer calls this after `setup`, so what the checkpoint changes is set up again."""
        if self.trainer is not None and (stage := self.trainer.state.fn) is not None:
            self.follow(state_dict, training=stage == "fit")
            self.prepare_data()
            if stage != "fit":
                self.keep_split(state_dict)
            self.setup(stage.value)
        super().load_state_dict(state_dict)

    def change_since(self, state: dict[str, Any]) -> str | None:
        before, now = (
            [len(names) for names in split.values()] for split in (state.get("split", self._names()), self._names())
        )
        return super().change_since(state) or (None if before == now else f"{before} classes in its parts; now {now}")

    def keep_split(self, state: dict[str, Any]) -> None:
        assert self.store is not None
        places, split = {name: index for index, name in enumerate(self.store.names)}, state.get("split")
        if split is None:
            if self.drawn and self.change_since(state):
                rank_zero_warn(
                    "This checkpoint does not hold its split. If these are the classes that it was trained on, some "
                    "training classes are now scored: restore the data as it was."
                )
            return
        kept = {part: [places[name] for name in names if name in places] for part, names in split.items()}
        if self.drawn and all(kept.values()) and kept != self.parts:
            new = len(places) - sum(map(len, kept.values()))
            rank_zero_warn(
                "The checkpoint's split is kept" + (f", and {new} other classes are left out" if new else "") + "."
            )
            self.parts = kept
        trained = {name.removeprefix("train/") for name in split.get("train", ())}
        scored = (name.removeprefix(f"{part}/") for part in PARTS[1:] for name in self._names()[part])
        if seen := [name for name in scored if name in trained]:
            rank_zero_warn(
                f"{len(seen)} held-out classes, such as {seen[0]!r}, have the names of ones that it was trained on."
            )
