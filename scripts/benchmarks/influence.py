"""Whether scores predict retraining: MiniLM with adapters in all blocks, trained again on subsets of BANKING77."""

import functools
import random
from typing import Any

import lightning
import torch
from scipy.stats import spearmanr
from torch import Tensor

import bilevel_lightning as bl
from bilevel_lightning.core.unrolling.reverse_pass import Stage
from bilevel_tasks import Lora, Selection, SelectionData

from .common import Clock, Options, bare_trainer, recorded, table
from .labelled_texts import by_label, write_rows

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
CLASSES, SHOTS, TARGETS = 8, 32, 8
SUBSETS, LEFT_OUT = 30, 0.1
SOLVER = {"lower_lr": 1e-2, "root_eps": 1e-4, "lower_steps": 32, "batch": 16, "micro_batch": 16, "restart": True}


class _Subset(Selection):
    """Rows of weight 0 keep their place in the batches, so that only the weights differ between two trainings."""

    kept: Tensor

    def lower_loss(self, batch: dict[str, Any]) -> Tensor:
        return (self.kept[batch["rows"]] * self.by_row(self.row_losses(batch))).mean()


def _built(options: Options, kept: Tensor) -> tuple[_Subset, SelectionData]:
    folder = options.data / "intents" / "banking77"
    train, val = by_label(folder / "train.csv"), by_label(folder / "val.csv")
    labels = random.Random(0).sample(
        [name for name in sorted(train) if len(train[name]) >= SHOTS and len(val[name]) >= TARGETS], CLASSES
    )
    files = [
        write_rows(
            options.output / f"influence-{name}.csv",
            [(text, label) for label in labels for text in texts[label][:count]],
        )
        for name, texts, count in (("train", train, SHOTS), ("target", val, TARGETS))
    ]
    lightning.seed_everything(0, verbose=False)
    model = _Subset(MODEL, bl.Unrolled(mirror=bl.Euclidean(), lower_schedule=bl.Linear(4, 0.2), **SOLVER), Lora())
    model.kept = kept
    return model, SelectionData(*files)


class _TrainingAlone(bl.Unrolled):
    """The same steps of y, with no way back."""

    def update(self, problem: Any, point: Any, state: Any, stride: bl.Stride) -> bl.Update:
        stage, rule = Stage(point[1], {}), self._rule(stride, point[1])
        for step in range(self.lower_steps):
            stage = rule(stage, problem.unrolled((point[0], stage.y), step)[1], step)
        return bl.Update((point[0], stage.y), state, {})


def trained(options: Options, model: Selection, data: SelectionData) -> Selection:
    model.solver = _TrainingAlone(**vars(model.solver))
    bare_trainer(options.device, max_steps=1).fit(model, datamodule=data)
    return model


def upper_loss(options: Options, model: Selection, data: SelectionData) -> float:
    trainer = lightning.Trainer(accelerator=options.device, devices=1, logger=False, enable_progress_bar=False)
    return trainer.validate(model, datamodule=data, verbose=False)[0]["val/upper_loss"]


def _kept(seed: int) -> Tensor:
    order = torch.randperm(CLASSES * SHOTS, generator=torch.Generator().manual_seed(seed))
    return (order >= LEFT_OUT * len(order)).float()


def _retrained(options: Options, seed: int) -> float:
    model, data = _built(options, _kept(seed))
    return upper_loss(options, trained(options, model, data), data)


SIMILARITY = bl.Projection(mu=1.0, lipschitz=1.0, rank=1, probes=0)  # which takes the Hessian for the identity
PROJECTIONS = {f"Implicit, μ = {mu}": bl.Projection(mu=mu, rank=8, probes=0) for mu in (0.01, 0.1, 1.0)}
PROJECTIONS |= {"Gradient similarity": SIMILARITY}


def _scores(options: Options, name: str) -> dict[str, Any]:
    model, data = _built(options, torch.ones(CLASSES * SHOTS))
    clock = Clock(options.device)
    if name in PROJECTIONS:
        trained(options, model, data).solver = bl.AdaVSPAG(projection=PROJECTIONS[name], micro_batch=CLASSES * SHOTS)
    return {"scores": bl.score(model, data, accelerator=options.device).tolist(), "seconds": clock()}


def correlation(options: Options, name: str) -> list[str]:
    """With the seconds that the scores took."""
    losses = [
        recorded(options, f"influence subset {seed}", functools.partial(_retrained, options, seed))
        for seed in range(SUBSETS)
    ]
    found = recorded(options, f"influence {name}", functools.partial(_scores, options, name))
    if found is None or None in losses:
        return ["not measured", ""]
    predicted = torch.stack([_kept(seed) for seed in range(SUBSETS)]) @ torch.tensor(found["scores"])
    return [f"{spearmanr(predicted, losses)[0]:.3f}", f"{found['seconds']:.0f}"]


def run(options: Options) -> str:
    rows = [[name, *correlation(options, name)] for name in ("Through training", *PROJECTIONS)]
    return table(["", "Rank correlation", "Seconds, with the training"], rows)
