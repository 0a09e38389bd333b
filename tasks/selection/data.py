"""A pool of rows to train on, and a target to do well on."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_warn

import bilevel_lightning as bl

from ..io.cache import digest
from ..io.listing import Listing
from ..io.records.labelled import spellings
from .networks import Encoded, Network, TextClassifier
from .rows import RowFile, read_rows

# The padding that a further pass must save, as a share of the batch's tokens. A small pass leaves most of a GPU idle.
_WORTH_A_PASS_ON_A_CPU, _WORTH_A_PASS_ON_A_GPU = 0.08, 0.35


class SelectionData(bl.BilevelData):
    """Gives `Selection` a pool of rows to score, and a target to score them for.

    The files are JSONL or CSV, and their rows have `prompt` and `answer`, or `messages`, or `text` and `label`.

    Args:
        train: The rows that are trained on, and scored.
        target: Rows like those on which the model should do well. They are the upper loss and the validation.
        test: Further such rows, for a held-out score.
        length: The most tokens of a row for a language model. Longer rows lose their start. Lower it to save memory.
        seed: The seed of the batches. The default is that of `seed_everything`, or 0.

    Attributes:
        parts: What was read from each of those files.
        classes: Each label's number, for an encoder.

    Examples:
        >>> data = tasks.SelectionData(train="my-texts.csv", target="my-texts.csv")
        >>> data.prepare_for(tasks.Selection("sentence-transformers/all-MiniLM-L6-v2"))
        >>> data.setup("fit")
        >>> data.lower_rows()
        90
    """

    def __init__(
        self,
        train: str = "data/train.jsonl",
        target: str = "data/target.jsonl",
        test: str | None = None,
        length: int = 512,
        seed: int | None = None,
    ) -> None:
        super().__init__(seed=seed, reshuffle=True, collate_fn=self._collated)
        with bl.Checks(self) as check:
            check.count(length=length)
        paths = {"train": train, "target": target, "test": test}
        self._paths = {name: Path(path).expanduser() for name, path in paths.items() if path is not None}
        self.length = length
        self.parts: dict[str, RowFile] = {}
        self.classes: dict[str, int] = {}
        self._network: Network | None = None
        self._encoded: dict[str, list[Encoded]] = {}

    def prepare_for(self, module: Any) -> None:
        if not isinstance(getattr(module, "lower", None), Network):
            raise bl.BilevelError("SelectionData is encoded by its module's model. Give it a `Selection`.")
        self._network = module.lower

    def setup(self, stage: str) -> None:
        if self.trainer is not None:
            self.prepare_for(self.trainer.lightning_module)
        if self._encoded:
            return
        network = self._network
        assert network is not None
        self.parts = {name: read_rows(path, f"data.{name}") for name, path in self._paths.items()}
        if isinstance(network, TextClassifier):
            self._number_classes()
        encode = partial(network.encode, length=min(self.length, network.longest or self.length), classes=self.classes)
        self._encoded = {name: [encode(row) for row in part.rows] for name, part in self.parts.items()}
        sets = {name: _Numbered(rows) for name, rows in self._encoded.items()}
        self.use(sets["train"], sets["target"], test=sets.get("test"))

    def _number_classes(self) -> None:
        if others := [part.table.path for part in self.parts.values() if part.kind != "labels"]:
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
        """Of each row of a part. For an encoder they are the labels' numbers, which their spellings share."""
        return [self.classes.get(row.answer, row.answer) for row in self.parts[part].rows]

    def _collated(self, samples: list[tuple[int, Encoded]]) -> dict[str, Any]:
        """`order` puts the rows of the groups back in the order of `rows`, and `key` names those on the host."""
        assert self._network is not None
        places, rows = zip(*samples, strict=True)
        worth = _WORTH_A_PASS_ON_A_CPU if self.hardware()[0].type == "cpu" else _WORTH_A_PASS_ON_A_GPU
        groups = _of_like_length([len(row.inputs) for row in rows], worth)
        return {
            "rows": torch.tensor(places, device="cpu"),
            "key": repr(places),
            "groups": [self._network.collate([rows[place] for place in group]) for group in groups],
            "order": torch.tensor([place for group in groups for place in group], device="cpu").argsort(),
        }

    def fingerprint(self) -> str:
        content = digest([self.parts[name].rows for name in ("train", "target")])
        return f"{len(self.parts['train'].rows):,} rows, checksum {content[:12]}"

    def describe(self) -> list[str]:
        lines = []
        for name, rows in self._encoded.items():
            cut = sum(row.is_cut for row in rows)
            lines.append(f"{name}: {len(rows):,} {self.parts[name].kind}" + f", of which {cut:,} were cut" * bool(cut))
        return lines


def _of_like_length(lengths: list[int], worth_a_pass: float) -> list[list[int]]:
    """Divides rows among passes, since one long row would otherwise make most of a batch padding."""
    longest_first = sorted(range(len(lengths)), key=lambda place: -lengths[place])
    groups: list[list[int]] = []
    for done, place in enumerate(longest_first):
        saved = (lengths[groups[-1][0]] - lengths[place]) * (len(lengths) - done) if groups else math.inf
        if saved > worth_a_pass * sum(lengths):
            groups.append([])
        groups[-1].append(place)
    return groups


class _Numbered(torch.utils.data.Dataset):
    def __init__(self, rows: list[Encoded]) -> None:
        self._rows = rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, place: int) -> tuple[int, Encoded]:
        return place, self._rows[place]
