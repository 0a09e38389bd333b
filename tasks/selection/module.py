"""A score for each row of fine-tuning data, by the derivative through the fine-tuning."""

import json
import math
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

import bilevel_lightning as bl

from ..pretrained.lora import Lora
from ..pretrained.masks import keep_masks_unread
from .choice import best_rows, ranked
from .data import SelectionData
from .networks import TextClassifier, network_for
from .rows import Row

_SHOWN_ROWS, _START = 8, 100
_ADAPTERS = Lora(blocks=2)
_SOLVER = bl.Unrolled(
    upper_lr=1.0,
    lower_lr=1e-3,
    lower_steps=96,
    mirror=bl.Euclidean(),
    batch=16,
    restart=True,
    root_eps=1e-6,
    lower_schedule=bl.Linear(warmup=4, final=0.2),
    micro_batch=16,
    on_disk=True,
    most_growth=50,
)


class Selection(bl.BilevelModule):
    """Scores each row of fine-tuning data by what it does for a target. A positive score harms.

    Choose it to find wrong or useless rows before you fine-tune. It trains adapters on the pool, and takes the
    derivative of the target's loss in each row's weight. The weights stay at 1. Each step of x trains from the start on
    other batches, and x sums the derivatives, so several steps give their mean.

    Args:
        pretrained: A hub name or a folder: a causal language model, an encoder with a decoder, or for labels a text
            encoder.
        solver: An `Unrolled` with `restart` and a Euclidean mirror. The default is the `selection` config's.
        lora: Describes the adapters. The default is `Lora(blocks=2)`. In more blocks they are slower, and make the
            scores noisier.
        keep: The share of the rows that is written out as the best.
        revision: The model's branch, tag or commit on the hub.
        stratify: Where the target's answers recur in the pool, as labels do, each keeps the same share of its rows.
            Without it the lowest scores alone count, which can leave a whole label out.

    Attributes:
        scores: After a fit, one for each row, with NaN for those that training never drew.

    Examples:
        >>> solver = bl.Unrolled(1.0, lower_steps=2, mirror=bl.Euclidean(), batch=4, restart=True)
        >>> model = tasks.Selection("sentence-transformers/all-MiniLM-L6-v2", solver)
        >>> data = tasks.SelectionData(train="my-texts.csv", target="my-texts.csv")
        >>> lightning.Trainer(max_steps=1, barebones=True).fit(model, data)
        >>> int(model.scores.isfinite().sum())  # the rows that two steps have drawn
        8
    """

    def __init__(
        self,
        pretrained: str = "distilbert/distilgpt2",
        solver: bl.Solver | None = None,
        lora: Lora | None = None,
        keep: float = 0.25,
        revision: str | None = None,
        stratify: bool = True,
    ) -> None:
        solver = solver or _SOLVER
        with bl.Checks(self) as check:
            check.that(0 < keep <= 1, f"`keep` is {keep}; give a share above 0, and up to 1.")
            sums = type(solver.mirror) is bl.Euclidean and solver.regularizer is None and solver.schedule is None
            check.that(
                isinstance(solver, bl.Unrolled) and solver.restart and sums,
                "The solver must sum the scores; give `Unrolled` with `restart`, the Euclidean `mirror`, and neither "
                "`regularizer` nor `schedule`.",
            )
        network = network_for(str(pretrained), revision, lora or _ADAPTERS)
        super().__init__(nn.ParameterDict({"sums": torch.zeros(1)}), network, solver)
        self.keep, self.stratify, self.scores = keep, stratify, torch.zeros(0)
        self._sums_before: Tensor | None = None

    @property
    def data(self) -> SelectionData:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, SelectionData):
            raise bl.BilevelError("Selection reads files of rows. Give it `SelectionData` as its data.")
        return data

    def setup(self, stage: str) -> None:
        keep_masks_unread(self.lower)
        if stage != "fit":
            return
        count, steps = len(self.data.parts["train"].rows), max(self.trainer.max_steps, 1) * self.solver.lower_steps
        self._make_room(count)
        if isinstance(self.lower, TextClassifier):
            self.lower.make_room(max(self.data.classes.values()) + 1)
        if (batch := self.solver.batch_size(0) or count) * steps < count:
            rank_zero_warn(
                f"Training draws {batch * steps:,} of the {count:,} rows, and the others get no score. "
                f"`--model.solver.lower_steps {math.ceil(count / batch)}` draws each once."
            )

    def _make_room(self, count: int) -> None:
        if len(self.upper.sums) != count:
            self.upper.sums.data = self.upper.sums.new_zeros(count)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        self._make_room(len(state_dict.get(f"{prefix}upper.sums", self.upper.sums)))
        super()._load_from_state_dict(state_dict, prefix, *others)

    def row_losses(self, batch: dict[str, Any], key: str | None = None) -> Tensor:
        """The loss of each row in a batch of `SelectionData`. Calls with one `key` share the frozen blocks' outputs."""
        return self.lower(batch["groups"], key)[batch["order"]]

    def on_train_batch_start(self, *_: object) -> None:
        self._sums_before = self.upper.sums.detach().clone()
        self.lower.trunk.clear()

    def on_train_batch_end(self, *_: object) -> None:
        self._sums_before = None
        self.lower.trunk.clear()

    def lower_loss(self, batch: dict[str, Any]) -> Tensor:
        """A row's weight is 1, plus how far its sum has moved within this step."""
        before = self.upper.sums.detach() if self._sums_before is None else self._sums_before
        weights = 1 + (self.upper.sums - before)[batch["rows"]]
        key = None if self._sums_before is None else batch["key"]  # within a step alone
        return (weights * self.by_row(self.row_losses(batch, key))).mean()

    def upper_loss(self, batch: dict[str, Any]) -> Tensor:
        return self.row_losses(batch).mean()

    def on_fit_end(self) -> None:
        """Before a run puts its best weights in, which may be those of step 0."""
        sums = self.upper.sums.detach().cpu()
        self.scores = (sums / -(self.solver.upper_lr * self.global_step)).masked_fill(sums == 0, math.nan)

    def save_outputs(self, folder: Path) -> list[Path]:
        (table, _, rows), scores = self.data.parts["train"], self.scores.tolist()
        starts = [_start_of(row) for row in rows]
        bl.write_csv(
            folder / "scores.csv", [("row", "score", "text"), *zip(range(len(rows)), scores, starts, strict=True)]
        )
        order, selected = ranked(scores), folder / f"selected{table.path.suffix}"
        labels = set(self.data.answers("target")) if self.stratify else set()
        kept = best_rows(scores, math.ceil(self.keep * len(rows)), self.data.answers("train"), labels)
        table.write_part(selected, set(kept))
        shown = min(_SHOWN_ROWS, max(len(order) // 2, 1))
        highlights = {
            title: [
                {"row": place, "score": scores[place], "text": starts[place], "answer": _short(rows[place].answer)}
                for place in places
            ]
            for title, places in (
                ("The most helpful rows", order[:shown]),
                ("The most harmful rows", order[::-1][:shown]),
            )
        }
        with bl.atomic_write(folder / "highlights.json") as file:
            file.write(json.dumps(highlights, indent=2).encode())
        return [folder / "scores.csv", selected]


def _start_of(row: Row) -> str:
    return _short(next((turn.content for turn in row.turns if turn.role == "user"), row.answer))


def _short(text: str) -> str:
    text = " ".join(text.split())
    return text if len(text) <= _START else f"{text[: _START - 1]}…"
