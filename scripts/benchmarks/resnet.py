"""Millions of lower variables at rank 8: memory against the batch and the steps, and time against p."""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.models import resnet18

import bilevel_lightning as bl
from bilevel_lightning.training.diagnostics import peak_memory_mb
from bilevel_tasks import MLP

from .common import Options, bare_trainer, in_new_process, table

SAMPLES, PERIOD = 50_000, 3
WIDTHS = (320, 1000, 3600)  # of an MLP with 1 to 11 million parameters


class _Noise:
    """32×32 images made on demand, so that the data set takes no memory."""

    def __len__(self) -> int:
        return SAMPLES

    def __getitem__(self, index: int) -> tuple[Tensor, int, int]:
        return torch.randn(3, 32, 32, generator=torch.Generator().manual_seed(index)), index % 10, index


class _Reweighting(bl.BilevelModule):
    def lower_loss(self, batch: Any) -> Tensor:
        images, labels, index = batch
        return (self.upper[0][index].sigmoid() * F.cross_entropy(self.lower(images), labels, reduction="none")).mean()

    def upper_loss(self, batch: Any) -> Tensor:
        return F.cross_entropy(self.lower(batch[0]), batch[1])


def problem(width: int | None, large_batch: int) -> tuple[bl.BilevelModule, bl.BilevelData]:
    torch.manual_seed(0)
    network = MLP([3072, width, 10]) if width else resnet18(num_classes=10)
    sizes = {"large_batch": large_batch, "small_batch": 8, "period": PERIOD, "micro_batch": 16}
    solver = bl.AdaVSPAG(**sizes, lower_lr=1e-4, projection=bl.Projection(mu=1.0, rank=8))
    return _Reweighting(nn.ParameterList([torch.zeros(SAMPLES)]), network, solver), bl.BilevelData(_Noise(), _Noise())


def _measure(device: str, width: int | None, large_batch: int, periods: int) -> tuple[int, float, float]:
    model, data = problem(width, large_batch)
    bare_trainer(device, max_steps=periods * PERIOD).fit(model, datamodule=data)
    size = sum(parameter.numel() for parameter in model.lower.parameters())
    return size, model.diagnostics.seconds, peak_memory_mb(torch.device(device))


def run(options: Options) -> str:
    cases = [(None, 32, 2), (None, 128, 2), (None, 32, 4), *((width, 32, 2) for width in WIDTHS)]
    measured = [in_new_process(_measure, options.device, *case) for case in cases]
    rows = [
        ["MLP" if width else "ResNet-18", f"{size / 1e6:.1f}", large, periods, f"{seconds:.1f}", f"{memory:,.0f}"]
        for (width, large, periods), (size, seconds, memory) in zip(cases, measured, strict=True)
    ]
    slope = np.polyfit(*np.log([row[:2] for row in measured[-len(WIDTHS) :]]).T, 1)[0]
    header = ["Lower network", "p (millions)", "Large batch", "Periods", "Seconds", "Peak MB"]
    return f"{table(header, rows)}\n\nThe MLP's time grows as p^{slope:.2f}."
