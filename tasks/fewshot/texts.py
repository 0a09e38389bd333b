"""Episodes of the user's own texts, tokenized by a `Pretrained` backbone."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor

import bilevel_lightning as bl

from ..io.cache import digest
from ..io.listing import Listing
from ..io.records.columns import LABEL, TEXT, Column
from ..io.records.labelled import read_classes
from ..io.records.tables import SUFFIXES, is_in_memory
from ..io.shards.texts import text_classes
from ..pretrained.backbone import Pretrained
from .episode_spec import EpisodeSampler
from .sampler import FixedInputSampler
from .splits import SplitEpisodes, part_folders, part_tables, paths_of
from .trunk_cache import DeviceCacheSampler


@dataclass
class TextStore:
    """A `ClassStore` of texts, held in memory."""

    names: list[str]
    counts: list[int]
    texts: list[str]
    checksum: str


@dataclass(frozen=True)
class TextTokenizer:
    """A picklable callable that returns the tokens of some rows of `texts`."""

    texts: Sequence[str]
    tokenize: Callable[[Sequence[str]], dict[str, Tensor]]

    def __call__(self, rows: np.ndarray) -> dict[str, Tensor]:
        return self.tokenize([self.texts[row] for row in rows.tolist()])


class TextEpisodes(SplitEpisodes):
    """Episodes of your own texts for a `Pretrained` backbone, from a table, from shards or from class folders.

    The data may be split into `train`, `test` and optionally `val` already, with disjoint classes.

    Args:
        root: A table, a folder, or shards as `ImageFolder` takes them. A list names several data sets, each of which
            is scored separately. In Python it may also be a table in memory, such as a DataFrame.
        text_column: The table's column of texts, if it has an unusual name.
        label_column: The table's column of labels, if it has an unusual name.
        split: The fractions of the classes for training, validation and test, if the files are not split.
        split_seed: The seed of that split.
        num_workers: The number of DataLoader workers of each rank. Raise it if the run warns that loading is slow.

    Examples:
        >>> model = bl.EpisodicModule(tasks.Pretrained("sentence-transformers/all-MiniLM-L6-v2"))
        >>> trainer = lightning.Trainer(max_steps=1, barebones=True)
        >>> trainer.fit(model, tasks.TextEpisodes("my-texts.csv", ways=2, queries=2))
        >>> trainer.global_step
        1
    """

    _KIND = "texts"
    store: TextStore | None

    def __init__(
        self,
        root: str | list[str] = "data/texts",
        text_column: str | None = None,
        label_column: str | None = None,
        split: tuple[float, float, float] = (0.6, 0.2, 0.2),
        split_seed: int = 0,
        num_workers: int | None = 0,
        **kwargs: Any,
    ) -> None:
        super().__init__(num_workers=num_workers, **kwargs)
        self._set_split(split, split_seed)
        self.root, self._truncation = root, list[str]()
        self._columns = (
            Column(TEXT, "--data.text_column").named(text_column),
            Column(LABEL, "--data.label_column").named(label_column),
        )

    def prepare_data(self) -> None:
        self._prepare_for_running_module()
        if self.store is not None:
            return
        self.listing = Listing()
        classes = self._read()
        texts, counts = [*itertools.chain(*classes.values())], [*map(len, classes.values())]
        self.store = TextStore([*classes], counts, texts, digest([texts, counts])[:12])
        self.parts = self._split(self.store.names)
        self._truncation = self.pretrained.tally().add(texts).report() if self.pretrained else []
        for line in self.listing.warnings:
            rank_zero_warn(line)

    def _read(self) -> dict[str, list[str]]:
        if is_in_memory(self.root):
            self._explicit_parts = {"": []}
            return read_classes(self.root, *self._columns, self.listing)
        roots = paths_of(self.root)
        return self._read_datasets(
            [(root, {} if _is_table(root) else self._shard_parts(root, _is_text_file)) for root in roots],
            _parts_in,
            lambda path: read_classes(path, *self._columns, self.listing),
            lambda shards: text_classes(shards, *self._columns, self.listing),
        )

    def follow(self, state: dict[str, Any], *, training: bool) -> None:
        """Adopts the checkpoint's version of the backbone's preprocessing."""
        self._backbone().follow(state.get("inputs") or 1)
        self._trunk_caches = {}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"inputs": self.pretrained and self.pretrained.inputs}

    def _content(self, row: int) -> bytes:
        assert self.store is not None
        return self.store.texts[row].encode(errors="replace")

    def _text(self, row: int) -> str:
        assert self.store is not None
        return self.store.texts[row]

    def _backbone(self) -> Pretrained:
        if self.pretrained is None:
            raise bl.BilevelError("TextEpisodes takes its tokenizer from the backbone. Make that a `Pretrained`.")
        return self.pretrained

    def _sampler(self, episode_sampler: EpisodeSampler, part: str) -> FixedInputSampler | DeviceCacheSampler:
        assert self.store is not None
        texts = self.store.texts
        tokenizer = TextTokenizer(texts, self._backbone().preprocess)
        return self._with_trunk_cache(FixedInputSampler(episode_sampler, tokenizer, texts=texts), part)

    def _extra_description(self) -> list[str]:
        return self._truncation


def _is_table(root: Path) -> bool:
    return root.is_file() and root.suffix.lower() in SUFFIXES


def _is_text_file(name: str) -> bool:
    return name.lower().endswith((".txt", ".text", ".md"))


def _parts_in(root: Path) -> dict[str, Path]:
    return (part_tables(root) or part_folders(root, Listing())) if root.is_dir() else {}
