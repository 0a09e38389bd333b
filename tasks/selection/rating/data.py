"""The data module of `Rater`: a sample of the pool to learn on, and the target rows to do well on."""

from collections import Counter
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import nn

import bilevel_lightning as bl

from ...io.cache import cache_folder, cached, digest
from ...io.listing import Listing
from ...io.records.labelled import spellings
from ...io.records.tables import Source
from .kind import FOLDS, Features, Item
from .pool import DESCRIPTIONS, Pool
from .sampling import folds_of, sampled
from .stored import Description, StoredRater

_FEATURES_VERSION = 1  # Increase it when the same rows start to give other features.
_MIN_POOL, _FEW_TARGET_ROWS, _MAX_TARGET, _MAX_CLASSES = 8, 50, 20_000, 1000


class RaterData(bl.BilevelData):
    """The data module of `Rater`, with a pool of rows to rate and the target rows to rate them for.

    Each part is a table, in a file or in memory as `Layout` describes. Its rows have `text` and `label`, or `filename`
    and `label`, or `prompt` and `answer`, or `messages`. Images may also be a folder of class folders.

    The pool is streamed, and may be of any size. The model's features of the sample and the target are cached.

    Args:
        train: The pool.
        target: Trusted rows like those on which a model should do well, at most 20,000. A few hundred are enough. A
            third of them are held out, to choose the rater's step and to estimate its gain.
        test: Further target rows, on which the proxy is tested in the end.
        length: The maximum number of tokens in a row, for a language model. Longer rows are cut. Lower it to save time.
        sample: The number of the pool's rows on which the rater is learnt. Its memory and time grow with that, and its
            signals improve. The default is 16,384 labelled rows, and fewer rows with answers.
        seed: The seed of the sample, the folds and the batches. The default is that of `seed_everything`, or 0.
        cache_dir: The folder for the features. The default is `~/.cache/bilevel-lightning`.

    Attributes:
        pool: The pool's rows, after `setup`.

    Examples:
        >>> rows = Path("my-texts.csv").read_text().splitlines()
        >>> _ = Path("trusted.csv").write_text("\\n".join([rows[0], *rows[1::4]]))
        >>> data = tasks.RaterData(train="my-texts.csv", target="trusted.csv")
        >>> data.prepare_for(tasks.Rater())
        >>> data.setup("fit")
        >>> len(data.pool)
        90
    """

    pool: Pool

    def __init__(
        self,
        train: str | Source = "data/train.jsonl",
        target: str | Source = "data/target.jsonl",
        test: str | Source | None = None,
        length: int = 512,
        sample: int | None = None,
        seed: int | None = None,
        cache_dir: str | None = None,
    ) -> None:
        super().__init__(seed=seed)
        with bl.Checks(self) as check:
            check.count(length=length)
            check.count(least=_MIN_POOL, sample=sample)
        tables = {"train": train, "target": target, "test": test}
        self._tables = {name: table for name, table in tables.items() if table is not None}
        self.length, self.sample, self.cache_dir = length, sample, cache_dir
        self._rater: StoredRater | None = None
        self._commit: str | None = None
        self._lines: list[str] = []
        self._parts: dict[str, Pool] = {}

    def prepare_for(self, module: nn.Module) -> None:
        if not isinstance(module, StoredRater):
            raise bl.BilevelError("RaterData is read by its module's model. Give it a `Rater`.")
        if module is not self._rater:
            self._rater, self._lines = module, []

    def follow(self, state: dict[str, Any], *, training: bool) -> None:
        self.seed, self._commit = state["seed"], state.get("commit")

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"commit": self._commit}

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            self.prepare_for(self.trainer.lightning_module)
        if (rater := self._rater) is None:
            raise bl.BilevelError("RaterData needs its module. Give both to a Trainer, or call `prepare_for` first.")
        if self._lines and rater.description.data == self.fingerprint():
            return
        self._parts = {name: Pool(table, f"data.{name}") for name, table in self._tables.items()}
        self.pool, target = self._parts["train"], self._parts["target"]
        _require_usable(self._parts)
        classes, allowed = _classes(self.pool, target), _outside_target(self.pool, target)
        is_learnt = rater.description.data == self.fingerprint()
        if not is_learnt and stage != "fit":
            raise bl.BilevelError("This rater was not learnt on these rows. Rate another pool with `predict`.")
        device, autocast = self.hardware()
        if not is_learnt:
            rater.build(Description(self.pool.kind, classes, self.length, commit=self._commit))
        self._commit, lines = rater.description.commit, []
        self.sample_indices = sampled(self.pool, allowed, self.sample or rater.kind.sample_rows, self.seed)
        features, home = {}, rater.device
        rater.to(device)
        for name, part in self._parts.items():
            rater.accept(part)
            items = [*part.items(self.sample_indices if name == "train" else range(len(part)))]
            features[name] = self._features(rater, items, name, autocast)
            learnt_on = f", of which the rater learns on {len(items):,}" if len(items) < len(part) else ""
            lines += [f"{name}: {len(part):,} {DESCRIPTIONS[part.kind]}{learnt_on}", *part.notes]
            lines += rater.kind.notes(items, name)
            if name != "train":
                labels = features[name]["label"].tolist() if classes else [0] * len(items)
                features[name] |= folds_of(items, labels, self.seed)
        self.sample_features, self.target = features["train"], features["target"]
        self.lower = rater.begin(self.sample_features, self.target, self.fingerprint(), autocast)
        rater.to(home)
        held_out = self.target["held_out"]
        upper, val = ({name: part[rows] for name, part in self.target.items()} for rows in (~held_out, held_out))
        self.upper_rows = len(upper["fold"])
        if "test" in features:
            features["test"]["held_out"].fill_(True)
        self.use(*(rows and _Rows(rows) for rows in (self.lower, upper, val, features.get("test"))))
        self._lines = lines

    def _features(self, rater: StoredRater, items: Sequence[Item], name: str, autocast: torch.dtype | None) -> Features:
        def write(file: BinaryIO) -> dict[str, Any]:
            with bl.progress_bar(f"Reading {len(items):,} rows of `{name}` with the model", len(items)) as progress:
                torch.save(rater.features(items, autocast, progress.update), file)
            return {"rows": len(items)}

        identity = [rater.model_identity(), str(autocast), [(item.key, item.text, item.answer) for item in items]]
        cached(path := cache_folder(self.cache_dir) / f"{digest(identity)}.features", _FEATURES_VERSION, [], write)
        return torch.load(path, map_location="cpu", weights_only=True)

    def fingerprint(self) -> str:
        if not self._parts:
            return ""
        pool, target = self._parts["train"], self._parts["target"]
        content = digest([pool.checksum, target.checksum, self.sample, self.length, self.seed])
        return f"{len(pool):,} rows for {len(target):,} target rows, checksum {content[:12]}"

    def describe(self) -> list[str]:
        return self._lines


class _Rows(bl.Source):
    """Features as a source of batches."""

    def __init__(self, features: Features) -> None:
        self._features = features

    def __len__(self) -> int:
        return len(next(iter(self._features.values())))

    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        if count is None or count >= len(self):
            return np.arange(len(self))
        return np.random.default_rng([seed, position]).choice(len(self), count, replace=False)

    def load(self, keys: np.ndarray, seed: int) -> Features:
        return {name: tensor.index_select(0, torch.from_numpy(keys)) for name, tensor in self._features.items()}


def _require_usable(parts: dict[str, Pool]) -> None:
    pool, target = parts["train"], parts["target"]
    for part in parts.values():
        if part.kind != pool.kind:
            raise bl.BilevelError(
                f"{pool.name} has {DESCRIPTIONS[pool.kind]}, and {part.name} has {DESCRIPTIONS[part.kind]}. Give both "
                "rows of one kind."
            )
        if part is not pool and len(part) > _MAX_TARGET:
            raise bl.BilevelError(
                f"{part.name} has {len(part):,} rows, and at most {_MAX_TARGET:,} are used. Give a random part of it."
            )
    if (count := len(np.unique(target.keys))) < FOLDS:
        raise bl.BilevelError(
            f"The target {target.name} is too small: it has {count} different rows, and some must be held out. Give it "
            f"at least {FOLDS}, and better a few hundred."
        )
    if count < max(_FEW_TARGET_ROWS, 2 * len(pool.labels)):
        rank_zero_warn(
            f"The target {target.name} is small, with {count} different rows. The rater then stays near its start, and "
            "a real gain may not show, in which case the whole pool is kept. A few hundred rows are better, with "
            "several for each label."
        )


def _classes(pool: Pool, target: Pool) -> list[str]:
    """Returns the labels of both in one spelling each, and warns of those that only one of them has."""
    listing = Listing()
    spelling = spellings(Counter(pool.labels) + target.labels, listing)
    in_pool, in_target = ({spelling[label] for label in part.labels} for part in (pool, target))
    classes = sorted(in_pool | in_target)
    if len(classes) > _MAX_CLASSES:
        raise bl.BilevelError(
            f"{pool.name} and {target.name} have {len(classes):,} labels, and a rater takes {_MAX_CLASSES:,}. Check "
            "the column `label`, or name the columns `prompt` and `answer` if these are free answers."
        )
    if classes and len(in_pool & in_target) < 2:
        raise bl.BilevelError(
            f"The pool has the labels {_some(in_pool)}, and the target {_some(in_target)}. Give them at least two in "
            "common, spelt alike."
        )
    if lacking := in_pool - in_target:
        listing.warnings.append(
            f"The target lacks {len(lacking)} of the pool's labels: {_some(lacking)}. Their rows are kept, but only "
            "the pool itself can judge them, so errors that it makes throughout go unseen. Add trusted rows for each."
        )
    if extra := in_target - in_pool:
        listing.warnings.append(
            f"The pool lacks {len(extra)} of the target's labels: {_some(extra)}. No choice of rows can teach them, so "
            "the rater's loss leaves them out."
        )
    for warning in listing.warnings:
        rank_zero_warn(warning)
    return classes


def _some(labels: set[str]) -> str:
    return ", ".join(map(repr, sorted(labels)[:8])) + (", …" if len(labels) > 8 else "")


def _outside_target(pool: Pool, target: Pool) -> np.ndarray:
    """Returns which rows may be in the sample. A proxy that had seen the target would flatter the pool."""
    allowed = ~np.isin(pool.keys, target.keys)
    shared = len(pool) - (count := int(allowed.sum()))
    overlap = f"{shared:,} rows of {pool.name} are also in the target {target.name}"
    if count < _MIN_POOL:
        cause = f"{overlap}, which leaves {count}" if shared else f"{pool.name} has {count} rows"
        raise bl.BilevelError(f"{cause}, too few to learn on. Give a pool of at least {_MIN_POOL} other rows.")
    if shared:
        rank_zero_warn(
            f"{overlap}, such as row {int(allowed.argmin())}. They are rated, but the rater does not learn on them, "
            "since that would inflate its gain. Do not test a model on the target after training it on them."
        )
    return allowed
