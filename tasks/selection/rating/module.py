"""The module that learns a rater of rows as a bilevel problem, and then rates a whole pool with it."""

import math
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor

import bilevel_lightning as bl

from ...io.cache import digest
from ...io.records.tables import Source
from ..choice import priorities
from .data import RaterData
from .kind import Features, Ratings
from .outputs import RatedRows, save_ratings, summary_of
from .pool import Pool
from .proxies import Verdict, scale_of, verdict
from .stored import StoredRater

_DEFAULT_SOLVER = bl.AdaVSPAG(
    upper_lr=0.08,
    lower_lr="auto",
    large_batch=32_768,
    small_batch=4096,
    period=4,
    micro_batch=4096,
    projection=bl.Projection(mu=0.01, rank=6, probes=0, keep=1, warm=True),
    mirror=bl.RMSProp(decay=0.9, debias=True),
    lower_mirror=bl.Euclidean(),
    schedule=bl.Linear(final=0.3),
)


class Rater(StoredRater):
    """Learns which rows of a pool are worth training on, from a few trusted rows, and rates every row.

    Choose it to clean or to shrink a pool of any size. x is a small rater, which turns some cheap signals of a row into
    its weight. y is a linear proxy on a frozen model's features, trained on a sample of the pool with those weights.
    The upper loss is the proxy's loss on the target.

    Args:
        pretrained: The hub name or folder of the frozen model: an encoder for labelled texts or images, and a language
            model for prompts and chats. The default is MiniLM, DINOv2 or distilgpt2, as suits the rows.
        solver: The default is the `selection` config's `AdaVSPAG`.
        keep: The fraction of the pool that is written out as the selection. By default, held-out rows choose it.
        revision: The model's branch, tag or commit on the hub.
        stratify: Gives each label its share of the selection. Without it, rows are kept by their scores alone, which
            can leave a whole label out.
        size: The side of an image model's input in pixels, in place of its default. Half the side is four times as
            fast.

    Attributes:
        rated: The pool's `scores`, `weights` and believed `labels`, after a `Run` and on rank 0.
        selected: Whether each row is kept, likewise.

    Examples:
        >>> rows = Path("my-texts.csv").read_text().splitlines()
        >>> _ = Path("trusted.csv").write_text("\\n".join([rows[0], *rows[1::4]]))
        >>> rater = tasks.Rater()
        >>> lightning.Trainer(max_steps=4, barebones=True).fit(rater, tasks.RaterData("my-texts.csv", "trusted.csv"))
        >>> rater.rate("my-texts.csv").weights.shape
        torch.Size([90])
    """

    output_names = ("scores.csv", "selected.*", "highlights.json")
    use_compile = False
    start_may_win = True

    def __init__(
        self,
        pretrained: str | None = None,
        solver: bl.Solver | None = None,
        keep: float | None = None,
        revision: str | None = None,
        stratify: bool = True,
        size: int | None = None,
    ) -> None:
        solver = solver or _DEFAULT_SOLVER
        with bl.Checks(self) as check:
            check.that(keep is None or 0 < keep <= 1, f"`keep` is {keep}; give a share above 0, and up to 1.")
        super().__init__(pretrained, revision, size, solver)
        self.keep, self.stratify = keep, stratify
        self.rated: RatedRows | None = None
        self.selected = torch.zeros(0, dtype=torch.bool, device="cpu")
        self._verdict: Verdict | None = None

    @classmethod
    def load(cls, path: str | Path, device: str | torch.device | None = None) -> Self:
        """Loads a rater from its checkpoint or its run folder. The default device is a GPU if there is one."""
        rater = cls()
        rater.load_state_dict(bl.read_checkpoint(checkpoint_in(path))["state_dict"])
        return rater.to(bl.usable_device(device)).eval()

    def rate(self, rows: str | Path | Source | Pool, precision: str = "auto") -> RatedRows:
        """Rates the rows of any table or folder of the rater's kind. "auto" is the precision in which it was learnt."""
        if self.description.data is None:
            raise bl.BilevelError("This rater has not been learnt. Fit it first, or use `Rater.load`.")
        self.accept(pool := rows if isinstance(rows, Pool) else Pool(rows, "query"))
        autocast = bl.autocast_type(precision, self.device, stored=getattr(torch, self.description.precision))
        parts = []
        with bl.progress_bar(f"Rating {len(pool):,} rows", count := self.count_parts(pool)) as progress:
            for part in self.rated_parts(pool, range(count), autocast):
                parts.append(part)
                progress.update()
        return self._named(_joined(parts))

    def _named(self, ratings: Ratings) -> RatedRows:
        classes = self.description.classes
        return RatedRows(*ratings[:2], [classes[index] for index in ratings.labels.tolist()] if classes else None)

    @property
    def data(self) -> RaterData:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, RaterData):
            raise bl.BilevelError("A Rater reads files of rows. Give it `RaterData` as its data.")
        return data

    def setup(self, stage: str) -> None:
        self.data.prepare_for(self)

    def _in_full_precision(self) -> torch.autocast:
        """Only the frozen model gains from 16 bits."""
        return torch.autocast(self.device.type, enabled=False)

    def lower_loss(self, batch: Features) -> Tensor:
        with self._in_full_precision():
            return self.kind.lower_loss(self.lower, batch, self.kind.ratings(self.upper, batch).weights)

    def upper_loss(self, batch: Features) -> Tensor:
        """Returns the proxy's loss. Each row that trains the rater also carries its share of the prior."""
        prior = self.kind.prior(self.upper) / self.data.upper_rows
        return (self._evaluated(batch)["loss"] + prior * ~batch["held_out"]).mean()

    def metrics(self, batch: Features) -> dict[str, Tensor]:
        return {name: values.mean() for name, values in self._evaluated(batch).items() if name != "loss"}

    def _evaluated(self, batch: Features) -> dict[str, Tensor]:
        with self._in_full_precision():
            return self.kind.evaluate(self.lower, batch, scale_of(self.upper["log_scale"]))

    def on_fit_end(self) -> None:
        if not self.run_record.in_run:  # A run first restores its best step.
            self._judge(chooses_share=False)

    @torch.no_grad()
    def _judge(self, *, chooses_share: bool) -> Verdict:
        rows, target = self.placed(self.data.lower), self.placed(self.data.target)
        ratings = self._stratified(self.kind.ratings(self.upper, rows))
        found = verdict(self.kind, self.lower, rows, target, ratings, chooses_share=chooses_share)
        found = self.trainer.strategy.broadcast(found)  # Workers may round differently.
        self.description = replace(self.description, gains=found.gains)
        return found

    def _stratified(self, ratings: Ratings) -> Ratings:
        return ratings if self.stratify else ratings._replace(strata=torch.zeros_like(ratings.strata))

    def finish(self, in_parts: bl.InParts) -> dict[str, float]:
        data, home = self.data, self.device
        device, autocast = data.hardware()
        self.to(device)
        found = self._judge(chooses_share=self.keep is None)
        found = found._replace(share=self.keep or found.share)
        rank_zero_info(summary_of(found, chose_share=self.keep is None))
        x = {name: part.tolist() for name, part in self.upper.items()}
        key = digest([data.fingerprint(), self.model_identity(), str(autocast), x, found.gains])
        known = data.sample_indices, data.sample_features
        rate = partial(self.rated_parts, data.pool, autocast=autocast, known=known)
        parts = in_parts(
            f"Rating {len(data.pool):,} rows", key, self.count_parts(data.pool), lambda own: map(list, rate(own))
        )
        self.to(home)
        if parts:
            ratings = self._stratified(_joined(parts))
            self.selected = priorities(*ratings[:3]) < math.ceil(round(found.share * len(data.pool), 6))
            self.rated, self._verdict = self._named(ratings), found
        results = {"selection/share": found.share, "selection/gains": float(found.gains)}
        for name, estimate in found.estimates.items():
            results |= {f"gain/{name}": estimate.mean, f"gain/{name}_error": estimate.error}
        return results

    def save_outputs(self, folder: Path) -> list[Path]:
        assert self._verdict is not None and self.rated is not None
        signals = self.kind.signal_weights(self.upper)
        return save_ratings(folder, self.data.pool, self.rated, self.selected, self._verdict, signals)


def checkpoint_in(path: str | Path) -> Path:
    """Returns the best checkpoint if the path is a run folder, and else the path."""
    path = Path(path).expanduser()
    return path / "best.ckpt" if (path / "best.ckpt").exists() else path


def _joined(parts: list[Any]) -> Ratings:
    return Ratings(*map(torch.cat, zip(*parts, strict=True)))
