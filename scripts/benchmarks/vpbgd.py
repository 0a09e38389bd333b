"""Cleaning as Shen and Chen (2023) set it up for V-PBGD: whole batches, a linear model with bias, and no penalty."""

from typing import Any

import lightning
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import bilevel_lightning as bl
from bilevel_tasks.supervised.idx import read_part

from .common import Options, bare_trainer, table

SIZES = {"lower": 5000, "upper": 5000, "test": 10_000}
_WHOLE = {"micro_batch": 5000}
# The steps of each. AdaPAG's sizes are `cleaning-cnn`'s kind, and were not searched.
SOLVERS: dict[str, tuple[bl.Solver, int]] = {
    "VPBGD": (bl.VPBGD(upper_lr=0.1, lower_lr=0.1, inner_lr=0.01, penalty=0.2, ramp=30_000, **_WHOLE), 4000),
    "AdaPAG": (
        bl.AdaPAG(
            upper_lr=0.1,
            lower_lr="auto",
            projection=bl.Projection("auto", rank=4, probes=0),
            mirror=bl.RMSProp(rho=1e-8, debias=True),
            lower_mirror=bl.Euclidean(),
            **_WHOLE,
        ),
        600,
    ),
    "Trained on the upper images alone": (bl.LowerOnly(lower_lr=0.1, lower_mirror=bl.Euclidean(), **_WHOLE), 4000),
}


class _Cleaning(bl.BilevelModule):
    def __init__(self, solver: bl.Solver, test: tuple[Tensor, ...], clean: Tensor) -> None:
        super().__init__(nn.ParameterList([torch.zeros(len(clean))]), nn.Linear(784, 10), solver)
        self.test, self.clean, self.scores = test, clean, list[tuple[float, float, int]]()

    def lower_loss(self, batch: list[Tensor]) -> Tensor:
        images, labels, positions = batch
        return (
            self.upper[0][positions].sigmoid() * F.cross_entropy(self.lower(images), labels, reduction="none")
        ).mean()

    def upper_loss(self, batch: list[Tensor]) -> Tensor:
        return F.cross_entropy(self.lower(batch[0]), batch[1])

    plain_loss = upper_loss

    @torch.no_grad()
    def on_train_batch_end(self, *_: Any) -> None:
        if self.global_step % 20 == 0:
            accuracy = (self.lower(self.test[0].to(self.device)).argmax(1).cpu() == self.test[1]).double().mean()
            kept = self.upper[0].cpu() > 0
            f1 = 2 * (kept & self.clean).sum() / (kept.sum() + self.clean.sum())
            self.scores.append((float(accuracy), float(f1), self.global_step))


def run(options: Options) -> str:
    images, labels = read_part(options.data / "mnist", "train")
    lightning.seed_everything(0, verbose=False)
    rows = torch.randperm(len(images))[: sum(SIZES.values())].split(list(SIZES.values()))
    lower, upper, test = ((images[own].flatten(1) / 255, labels[own]) for own in rows)
    clean = torch.randperm(SIZES["lower"]) % 2 == 0
    noisy = TensorDataset(lower[0], lower[1].where(clean, torch.randint(10, clean.shape)), torch.arange(len(clean)))
    results = []
    for name, (solver, steps) in SOLVERS.items():
        model, data = (
            _Cleaning(solver, test, clean),
            bl.BilevelData(noisy, *[TensorDataset(*upper)] * 2, plain=TensorDataset(*upper)),
        )
        bare_trainer(options.device, max_steps=max(round(steps * options.scale), 20)).fit(model, datamodule=data)
        accuracy, f1, step = max(model.scores)
        results.append([name, f"{100 * accuracy:.1f}", f"{100 * f1:.1f}" if f1 else "", f"{step:,}"])
    return table(["", "Best test accuracy (%)", "F1 there", "Step"], results)
