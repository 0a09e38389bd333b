"""Millions of lower variables at rank 8: memory against the batch and the steps, and time against p.

It has period 3, micro-batches of 16 random 32×32 images and 50,000 sample weights as x, on one thread.
"""

from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torchvision.models import resnet

import bilevel_lightning as bl
from bilevel_lightning.engine.diagnostics import peak_memory_mb
from bilevel_tasks import MLP

from .common import Options, bare_trainer, in_new_process, table

SAMPLES, PERIOD = 50_000, 3
# Each gives 1 to 11 million parameters. The MLP computes so little that it mostly times memory traffic.
WIDTHS = {"ResNet-18": (18, 36, 64), "MLP": (320, 1000, 3600)}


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


class _ResNet18(resnet.ResNet):
    """torchvision's, with `width` in place of the 64 channels of its first stage."""

    def __init__(self, width: int) -> None:
        self._width = width
        super().__init__(resnet.BasicBlock, [2, 2, 2, 2])
        self.fc = nn.Linear(8 * width, 10)

    def _make_layer(self, block: Any, planes: int, *arguments: Any, **options: Any) -> nn.Sequential:
        return super()._make_layer(block, planes * self._width // 64, *arguments, **options)


def problem(name: str, width: int, large_batch: int) -> tuple[bl.BilevelModule, bl.BilevelData]:
    torch.manual_seed(0)
    network = MLP([3072, width, 10]) if name == "MLP" else _ResNet18(width)
    sizes = {"large_batch": large_batch, "small_batch": 8, "period": PERIOD, "micro_batch": 16}
    solver = bl.AdaVSPAG(**sizes, lower_lr=1e-4, projection=bl.Projection(mu=1.0, rank=8))
    return _Reweighting(nn.ParameterList([torch.zeros(SAMPLES)]), network, solver), bl.BilevelData(_Noise(), _Noise())


def _measure(device: str, name: str, width: int, large_batch: int, periods: int) -> tuple[int, float, float]:
    model, data = problem(name, width, large_batch)
    bl.tune_allocator(sum(weight.numel() for weight in model.lower.parameters()))
    bare_trainer(device, max_steps=periods * PERIOD).fit(model, datamodule=data)
    size = sum(parameter.numel() for parameter in model.lower.parameters())
    return size, model.run_record.diagnostics.seconds, peak_memory_mb(torch.device(device))


def run(options: Options) -> str:
    cases = [(name, width, 32, 2) for name, widths in WIDTHS.items() for width in widths]
    cases[3:3] = [("ResNet-18", 64, 128, 2), ("ResNet-18", 64, 32, 4)]
    measured = {case: in_new_process(_measure, options.device, *case) for case in cases}
    rows = [
        [name, width, f"{size / 1e6:.1f}", large, periods, f"{seconds:.1f}", f"{memory:,.0f}"]
        for (name, width, large, periods), (size, seconds, memory) in measured.items()
    ]
    slopes = [
        f"p^{np.polyfit(*np.log([measured[name, width, 32, 2][:2] for width in widths]).T, 1)[0]:.2f} for {name}"
        for name, widths in WIDTHS.items()
    ]
    header = ["Lower network", "Width", "p (millions)", "Large batch", "Periods", "Seconds", "Peak MB"]
    return f"{table(header, rows)}\n\nTime grows as {' and '.join(slopes)}."
