"""The module that scores each row of fine-tuning data by differentiating through the fine-tuning."""

import json
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

import bilevel_lightning as bl

from ..pretrained.lora import Lora
from ..pretrained.masks import keep_masks_unread
from .choice import best_rows, ranked
from .data import SelectionData
from .networks import TextClassifier, network_for
from .previews import SHOWN_ROWS, shortened
from .rows import Row

_DEFAULT_LORA = Lora(blocks=2)
_DEFAULT_SOLVER = bl.Unrolled(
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
    """Scores each row of fine-tuning data by its effect on a target. A positive score means that the row harms.

    Choose it for exact scores of a pool that the training covers, and `Rater` for a larger pool. It trains adapters on
    the pool, and differentiates the target's loss with respect to each row's weight. The weights stay at 1. Each step
    of x repeats the training on different batches, and x accumulates the derivatives, so after several steps the scores
    are their mean. A pool of more than `batch` * `lower_steps` * `max_steps` rows is refused.

    Args:
        pretrained: The hub name or folder of a causal language model, an encoder-decoder model or, for labelled texts,
            a text encoder.
        solver: An `Unrolled` with `restart` and a Euclidean mirror. The default is the `scores` config's.
        lora: The adapters' settings. The default is `Lora(blocks=2)`. Adapters in more blocks are slower, and make the
            scores noisier.
        keep: The fraction of the rows that is written out as the selection.
        revision: The model's branch, tag or commit on the hub.
        stratify: Keeps the same fraction of the rows for each target answer that recurs in the pool, as labels do.
            Without it, rows are kept by their scores alone, which can leave a whole label out.

    Attributes:
        scores: The score of each row after a fit. It is NaN only if the fit ended before it drew the row.

    Examples:
        >>> solver = bl.Unrolled(1.0, lower_steps=3, mirror=bl.Euclidean(), batch=30, restart=True)
        >>> model = tasks.Selection("sentence-transformers/all-MiniLM-L6-v2", solver)
        >>> data = tasks.SelectionData(train="my-texts.csv", target="my-texts.csv")
        >>> lightning.Trainer(max_steps=1, barebones=True).fit(model, data)
        >>> int(model.scores.isfinite().sum())
        90
    """

    output_names = ("scores.csv", "selected.*", "highlights.json")

    def __init__(
        self,
        pretrained: str = "distilbert/distilgpt2",
        solver: bl.Solver | None = None,
        lora: Lora | None = None,
        keep: float = 0.25,
        revision: str | None = None,
        stratify: bool = True,
    ) -> None:
        solver = solver or _DEFAULT_SOLVER
        with bl.Checks(self) as check:
            check.that(0 < keep <= 1, f"`keep` is {keep}; give a share above 0, and up to 1.")
            is_sum = type(solver.mirror) is bl.Euclidean and solver.regularizer is None and solver.schedule is None
            check.that(
                isinstance(solver, bl.Unrolled) and solver.restart and is_sum,
                "The solver must sum the scores; give `Unrolled` with `restart`, the Euclidean `mirror`, and neither "
                "`regularizer` nor `schedule`.",
            )
        network = network_for(str(pretrained), revision, lora or _DEFAULT_LORA)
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
        self._resize_sums(self.data.lower_rows())
        if isinstance(self.lower, TextClassifier):
            self.lower.resize_head(max(self.data.classes.values()) + 1)

    def on_fit_start(self) -> None:
        self.data.require_covered()

    def _resize_sums(self, count: int) -> None:
        if len(self.upper.sums) != count:
            self.upper.sums.data = self.upper.sums.new_zeros(count)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self._resize_sums(len(state_dict.get(f"{prefix}upper.sums", self.upper.sums)))
        super()._load_from_state_dict(state_dict, prefix, *args)

    def row_losses(self, batch: dict[str, Any], key: str | None = None) -> Tensor:
        """Returns the loss of each row in a batch of `SelectionData`.

        Calls with the same `key` share the frozen blocks' outputs.
        """
        return self.lower(batch["groups"], key)[batch["order"]]

    def on_train_batch_start(self, *_: object) -> None:
        self._sums_before = self.upper.sums.detach().clone()
        self.lower.trunk.clear()

    def on_train_batch_end(self, *_: object) -> None:
        self._sums_before = None
        self.lower.trunk.clear()

    def lower_loss(self, batch: dict[str, Any]) -> Tensor:
        """Returns the weighted loss. A row's weight is 1 plus the change of its entry in x within this step."""
        before = self.upper.sums.detach() if self._sums_before is None else self._sums_before
        weights = 1 + (self.upper.sums - before)[batch["rows"]]
        key = None if self._sums_before is None else batch["key"]  # Outputs are cached only within a step.
        return (weights * self.by_row(self.row_losses(batch, key))).mean()

    def upper_loss(self, batch: dict[str, Any]) -> Tensor:
        return self.row_losses(batch).mean()

    def on_fit_end(self) -> None:
        """Computes the scores before a run restores its best weights, which may be those of step 0."""
        sums = self.upper.sums.detach().cpu()
        self.scores = sums / -(self.solver.upper_lr * self.global_step)
        if not self.data.is_covered_by(self.global_step):
            self.scores[sums == 0] = math.nan

    def save_outputs(self, folder: Path) -> list[Path]:
        self.data.require_unchanged()
        (table, _, rows, _), scores = self.data.parts["train"], self.scores.tolist()
        previews = [_preview(row) for row in rows]
        bl.write_csv(
            folder / "scores.csv", [("row", "score", "text"), *zip(range(len(rows)), scores, previews, strict=True)]
        )
        order, selected = ranked(scores), folder / f"selected{table.suffix}"
        labels = set(self.data.answers("target")) if self.stratify else set()
        kept = best_rows(scores, math.ceil(self.keep * len(order)), self.data.answers("train"), labels)
        table.write_part(selected, set(kept))
        shown = min(SHOWN_ROWS, max(len(order) // 2, 1))
        highlights = {
            title: [
                {"row": index, "score": scores[index], "text": previews[index], "answer": shortened(rows[index].answer)}
                for index in indices
            ]
            for title, indices in (
                ("The most helpful rows", order[:shown]),
                ("The most harmful rows", order[::-1][:shown]),
            )
        }
        with bl.atomic_write(folder / "highlights.json") as file:
            file.write(json.dumps(highlights, indent=2).encode())
        return [folder / "scores.csv", selected]


def _preview(row: Row) -> str:
    return shortened(next((turn.content for turn in row.turns if turn.role == "user"), row.answer))
