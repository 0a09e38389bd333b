"""The data module of `Selection`: a pool of rows to train on, and target rows to do well on."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import nn

import bilevel_lightning as bl

from ..io.cache import digest
from ..io.listing import Listing
from ..io.records.labelled import spellings
from ..io.records.tables import Source, is_in_memory
from .encoding import Encoded
from .networks import Network, TextClassifier
from .rows import RowFile, read_rows

# The padding that an extra forward pass must save, as a fraction of the batch's tokens. The threshold is higher on a
# GPU, because a small pass leaves most of it idle.
_MIN_SAVING_CPU, _MIN_SAVING_GPU = 0.08, 0.35


class SelectionData(bl.BilevelData):
    """The data module of `Selection`, with a pool of rows to score and the target rows to score them for.

    Each part is a table, in a file or in memory as `Layout` describes. Its rows have `prompt` and `answer`, or
    `messages`, or `text` and `label`.

    Args:
        train: The rows that are trained on, and scored.
        target: Rows like those on which the model should do well. The upper loss and validation use them.
        test: Further target rows, for a held-out score.
        length: The maximum number of tokens in a row, for a language model. Longer rows are truncated at the start.
            Lower it to save memory.
        seed: The seed of the batches. The default is that of `seed_everything`, or 0.

    Attributes:
        parts: The rows that were read from each of these tables.
        classes: The class index of each label, if the model is an encoder.

    Examples:
        >>> data = tasks.SelectionData(train="my-texts.csv", target="my-texts.csv")
        >>> data.prepare_for(tasks.Selection("sentence-transformers/all-MiniLM-L6-v2"))
        >>> data.setup("fit")
        >>> data.lower_rows()
        90
    """

    def __init__(
        self,
        train: str | Source = "data/train.jsonl",
        target: str | Source = "data/target.jsonl",
        test: str | Source | None = None,
        length: int = 512,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed=seed, reshuffle=True, collate_fn=self._collate_rows)
        with bl.Checks(self) as check:
            check.count(length=length)
        self._tables = {
            name: source if is_in_memory(source) else Path(str(source)).expanduser()
            for name, source in {"train": train, "target": target, "test": test}.items()
            if source is not None
        }
        self.length = length
        self.parts: dict[str, RowFile] = {}
        self.classes: dict[str, int] = {}
        self._network: Network | None = None
        self._encoded: dict[str, list[Encoded]] = {}

    def prepare_for(self, module: nn.Module) -> None:
        if not (isinstance(module, bl.BilevelModule) and isinstance(module.lower, Network)):
            raise bl.BilevelError("SelectionData is encoded by its module's model. Give it a `Selection`.")
        if module.lower is not self._network:  # Rows that another model has encoded are of no use.
            self._network, self._encoded, self.classes = module.lower, {}, {}

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            self.prepare_for(self.trainer.lightning_module)
        if self._encoded:
            return
        network = self._network
        assert network is not None
        self.parts = {name: read_rows(source, f"data.{name}") for name, source in self._tables.items()}
        if isinstance(network, TextClassifier):
            self._index_classes()
        length = min(self.length, network.max_length or self.length)
        encode = partial(network.encode, length=length, classes=self.classes)
        self._encoded = {name: [encode(row) for row in part.rows] for name, part in self.parts.items()}
        reads_answers = not isinstance(network, TextClassifier)
        for name, part in self.parts.items():
            texts = (f"{row.prompt} {row.answer}" if reads_answers else row.prompt for row in part.rows)
            network.tally(length).add(texts).warn_of_unknown(name)
        sets = {name: _IndexedRows(rows) for name, rows in self._encoded.items()}
        self.use(sets["train"], sets["target"], test=sets.get("test"))

    def _index_classes(self) -> None:
        if others := [part.table.name for part in self.parts.values() if part.kind != "labels"]:
            raise bl.BilevelError(
                f"The model is an encoder, which writes no answers, and {others[0]} has no `text` and `label`. Give "
                "`model.pretrained` a language model, such as distilbert/distilgpt2."
            )
        listing = Listing()
        spelling = spellings([row.answer for part in self.parts.values() for row in part.rows], listing)
        numbers = {label: number for number, label in enumerate(sorted(set(spelling.values())))}
        self.classes = {given: numbers[label] for given, label in spelling.items()}
        known = {self.classes[row.answer] for row in self.parts["train"].rows}
        if unknown := sorted(label for label, number in numbers.items() if number not in known):
            listing.warnings.append(f"{len(unknown)} labels are in no training row, such as {unknown[0]!r}.")
        if len(numbers) < 2:
            raise bl.BilevelError("All rows have one label, so there is nothing to learn. Give rows of at least two.")
        for warning in listing.warnings:
            rank_zero_warn(warning)

    def answers(self, part: str) -> list[str | int]:
        """Returns the answer of each row in a part. For an encoder it is the class index, which spellings share."""
        return [self.classes.get(row.answer, row.answer) for row in self.parts[part].rows]

    def _collate_rows(self, samples: list[tuple[int, Encoded]]) -> dict[str, Any]:
        """Returns a batch whose rows are padded in groups of similar length.

        `order` is the permutation that puts the groups' rows back in the order of `rows`. `key` identifies these rows
        with no host-device sync.
        """
        assert self._network is not None
        indices, rows = zip(*samples, strict=True)
        min_saving = _MIN_SAVING_CPU if self.hardware()[0].type == "cpu" else _MIN_SAVING_GPU
        groups = _group_by_length([len(row.inputs) for row in rows], min_saving)
        return {
            "rows": torch.tensor(indices, device="cpu"),
            "key": repr(indices),
            "groups": [self._network.collate([rows[index] for index in group]) for group in groups],
            "order": torch.tensor([index for group in groups for index in group], device="cpu").argsort(),
        }

    def fingerprint(self) -> str:
        content = digest([self.parts[name].rows for name in ("train", "target")])
        return f"{len(self.parts['train'].rows):,} rows, checksum {content[:12]}"

    def describe(self) -> list[str]:
        lines = []
        for name, rows in self._encoded.items():
            cut = sum(row.is_cut for row in rows)
            truncated = f", of which {cut:,} were cut" if cut else ""
            lines.append(f"{name}: {len(rows):,} {self.parts[name].kind}{truncated}")
        return lines


def _group_by_length(lengths: list[int], min_saving: float) -> list[list[int]]:
    """Returns groups of row indices, one for each forward pass, so that a long row does not pad the whole batch.

    A new group starts where it saves more padding than the fraction `min_saving` of the batch's tokens.
    """
    longest_first = sorted(range(len(lengths)), key=lambda index: -lengths[index])
    groups: list[list[int]] = []
    for done, index in enumerate(longest_first):
        saved = (lengths[groups[-1][0]] - lengths[index]) * (len(lengths) - done) if groups else math.inf
        if saved > min_saving * sum(lengths):
            groups.append([])
        groups[-1].append(index)
    return groups


class _IndexedRows(torch.utils.data.Dataset):
    """A data set that returns each row together with its index."""

    def __init__(self, rows: list[Encoded]) -> None:
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> tuple[int, Encoded]:
        return index, self._rows[index]
