"""The data module of `Selection`: a pool of rows to train on, and target rows to do well on."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import nn

import bilevel_lightning as bl

from ..io.cache import digest
from ..io.listing import Listing
from ..io.records.labelled import spellings
from ..io.records.tables import Source, is_in_memory
from . import version1
from .encoding import Encoded
from .networks import Network, TextClassifier
from .rows import FORMATS, Row, RowFile, RowStream, changed_pool, read_rows

# The padding that an extra forward pass must save, as a fraction of the batch's tokens. The threshold is higher on a
# GPU, because a small pass leaves most of it idle.
_MIN_SAVING_CPU, _MIN_SAVING_GPU = 0.08, 0.35
_VERSION = 2  # of the rows and their tokens. A checkpoint stores it, and its run keeps it.


class SelectionData(bl.BilevelData):
    """The data module of `Selection`, with a pool of rows to score and the target rows to score them for.

    Each part is a table, in a file or in memory as `Layout` describes. Its rows have `prompt` and `answer`, or
    `messages`, or `text` and `label`. A pool with more rows than the training draws is refused.

    Args:
        train: The rows that are trained on, and scored.
        target: Rows like those on which the model should do well. The upper loss and validation use them.
        test: Further target rows, for a held-out score.
        length: The maximum number of tokens in a row, for a language model. Longer rows lose their beginning, but not
            their start token. Lower it to save memory.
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
        self._cut_rows: dict[str, int] = {}
        self._version, self._draws_per_step = _VERSION, 0
        self._solver: bl.Solver | None = None
        self._budget: tuple[int, int] | None = None  # The steps and the accumulation of a Trainer that is yet to start.

    def expect(self, trainer: Trainer) -> None:
        super().expect(trainer)
        if trainer.state.status != "running":
            self._budget = trainer.max_steps, trainer.accumulate_grad_batches

    def prepare_for(self, module: nn.Module) -> None:
        if not (isinstance(module, bl.BilevelModule) and isinstance(module.lower, Network)):
            raise bl.BilevelError("SelectionData is encoded by its module's model. Give it a `Selection`.")
        self._solver = module.solver
        if module.lower is not self._network:  # Rows that another model has encoded are of no use.
            self._network, self.parts = module.lower, {}

    def follow(self, state: dict[str, Any], *, training: bool) -> None:
        if (version := state.get("version", 1)) != self._version:
            self._version, self.parts = version, {}

    @property
    def is_first_version(self) -> bool:
        """Whether the rows are read for a run that began with the first version of this class."""
        return self._version == 1

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"version": self._version}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.follow(state_dict, training=True)
        if self._network is not None and not self.parts:
            self._read()
        super().load_state_dict(state_dict)

    def setup(self, stage: str) -> None:
        """Reads the rows. In a running Trainer they are encoded on first use, when its checkpoint has been loaded."""
        is_running = self.trainer is not None and self.trainer.state.status == "running"
        if self.trainer is not None and is_running:
            self.prepare_for(self.trainer.lightning_module)
        elif stage == "fit" and self._budget is not None:
            count = sum(1 for _ in RowStream(self._tables["train"], "data.train").unparsed())
            self._require_drawn(count, *self._budget)
        if not self.parts:
            self._read()
            if is_running and (notes := self._notes()):  # Only a `Run` prints what `describe` returns.
                rank_zero_info("\n".join(notes))
        if not is_running:
            self._check_rows()

    def require_covered(self) -> None:
        """Raises if the running Trainer would leave some of the pool's rows without a score."""
        assert self.trainer is not None
        accumulation = self.train_dataloader().step_sampler.accumulation
        self._require_drawn(self.lower_rows(), self.trainer.max_steps, accumulation)

    def _require_drawn(self, count: int, steps: int, accumulation: int) -> None:
        """Raises if that many steps of x draw fewer than `count` rows. A run of the first version was allowed to."""
        assert self._solver is not None
        batch, lower_steps = accumulation * (self._solver.batch_size(0) or count), self._solver.lower_steps
        self._draws_per_step = batch * lower_steps
        if self._solver.unrolls and not self.is_first_version and 0 < steps * self._draws_per_step < count:
            raise bl.BilevelError(
                f"The pool has {count:,} rows, and training draws only {steps * self._draws_per_step:,}, so the others "
                "would get no score. Use `--config selection`, or `Rater` in Python, which rates a pool of any size. "
                f"For exact scores, give `--model.solver.lower_steps {math.ceil(count / batch / steps)}` or "
                f"`--trainer.max_steps {math.ceil(count / self._draws_per_step)}`."
            )

    def is_covered_by(self, steps: int) -> bool:
        """Returns whether that many steps of the present training have drawn every row of the pool."""
        return steps * self._draws_per_step >= self.lower_rows()

    def _read_part(self, name: str) -> RowFile:
        return read_rows(self._tables[name], f"data.{name}", version1.FORMATS if self.is_first_version else FORMATS)

    def _read(self) -> None:
        parts = {name: self._read_part(name) for name in self._tables}
        self.classes = _classes_of(parts) if isinstance(self._network, TextClassifier) else {}
        self.parts, self._cut_rows = parts, {}
        sets = {name: _IndexedRows(part.rows, self._checked_and_encoded) for name, part in parts.items()}
        self.use(sets["train"], sets["target"], test=sets.get("test"))

    def require_unchanged(self) -> None:
        """Raises if the pool's table no longer has the rows that were read."""
        if self._read_part("train").rows != (pool := self.parts["train"]).rows:
            raise changed_pool(pool.table.name)

    def _checked_and_encoded(self, row: Row) -> Encoded:
        self._check_rows()
        return self._encoded(row)

    def _length(self, network: Network) -> int:
        return min(self.length, network.max_length or self.length)

    def _encoded(self, row: Row) -> Encoded:
        """Tokens are not kept, since they take ten times the memory of the text and little of a step's time."""
        network = self._network
        assert network is not None
        encode = partial(version1.encode, network) if self.is_first_version else network.encode
        return encode(row, self._length(network), self.classes)

    def _check_rows(self) -> None:
        """Encodes every row once, so that a bad one is met at once."""
        if self._cut_rows:
            return
        network = self._network
        assert network is not None
        self._cut_rows = {
            name: sum(self._encoded(row).is_cut for row in part.rows) for name, part in self.parts.items()
        }
        reads_answers = not isinstance(network, TextClassifier)
        for name, part in self.parts.items():
            texts = (f"{row.prompt} {row.answer}" if reads_answers else row.prompt for row in part.rows)
            network.tally(self._length(network)).add(texts).warn_of_unknown(name)

    def answers(self, part: str) -> list[str | int]:
        """Returns the answer of each row in a part. For an encoder it is the class index, which spellings share."""
        return [self.classes.get(row.answer, row.answer) for row in self.parts[part].rows]

    def _collate_rows(self, samples: list[tuple[int, Encoded]]) -> dict[str, Any]:
        """Returns a batch whose rows are packed, or else padded in groups of similar length.

        `order` is the permutation that puts the groups' rows back in the order of `rows`. `key` identifies these rows
        with no host-device sync.
        """
        assert self._network is not None
        indices, rows = zip(*samples, strict=True)
        min_saving = _MIN_SAVING_CPU if self.hardware()[0].type == "cpu" else _MIN_SAVING_GPU
        lengths = [len(row.inputs) for row in rows]
        groups = [list(range(len(rows)))] if self._network.packs(rows) else _group_by_length(lengths, min_saving)
        return {
            "rows": torch.tensor(indices, device="cpu"),
            "key": repr(indices),
            "groups": [self._network.collate([rows[index] for index in group]) for group in groups],
            "order": torch.tensor([index for group in groups for index in group], device="cpu").argsort(),
        }

    def fingerprint(self) -> str:
        parts = [self.parts[name].rows for name in ("train", "target")]
        content = digest([*map(version1.content_of, parts)] if self.is_first_version else parts)
        return f"{len(self.parts['train'].rows):,} rows, checksum {content[:12]}"

    def describe(self) -> list[str]:
        lines = []
        for name, cut in self._cut_rows.items():
            truncated = f", of which {cut:,} were cut" if cut else ""
            lines.append(f"{name}: {len(self.parts[name].rows):,} {self.parts[name].kind}{truncated}")
        return lines + self._notes()

    def _notes(self) -> list[str]:
        earlier = "The run began with an earlier release, and keeps that release's rows and tokens."
        notes = [note for part in self.parts.values() for note in part.notes]
        return [*dict.fromkeys(notes), *([earlier] if self.is_first_version else [])]


def _classes_of(parts: dict[str, RowFile]) -> dict[str, int]:
    """Returns the class index of each label, as it is spelled."""
    if others := [part.table.name for part in parts.values() if part.kind != "labels"]:
        raise bl.BilevelError(
            f"The model is an encoder, which writes no answers, and {others[0]} has no `text` and `label`. Give "
            "`model.pretrained` a language model, such as distilbert/distilgpt2."
        )
    listing = Listing()
    spelling = spellings([row.answer for part in parts.values() for row in part.rows], listing)
    numbers = {label: number for number, label in enumerate(sorted(set(spelling.values())))}
    classes = {given: numbers[label] for given, label in spelling.items()}
    known = {classes[row.answer] for row in parts["train"].rows}
    if unknown := sorted(label for label, number in numbers.items() if number not in known):
        listing.warnings.append(f"{len(unknown)} labels are in no training row, such as {unknown[0]!r}.")
    if len(numbers) < 2:
        raise bl.BilevelError("All rows have one label, so there is nothing to learn. Give rows of at least two.")
    for warning in listing.warnings:
        rank_zero_warn(warning)
    return classes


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
    """A data set that returns each row encoded, together with its index."""

    def __init__(self, rows: list[Row], encode: Callable[[Row], Encoded]) -> None:
        self._rows, self._encode = rows, encode

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> tuple[int, Encoded]:
        return index, self._encode(self._rows[index])
