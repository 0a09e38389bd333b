"""How long a periodic checkpoint of 135 million parameters with AdamW holds training up, and its memory."""

import contextlib
import tempfile
import time
from typing import Any

import lightning
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import bilevel_lightning as bl
from bilevel_lightning.engine.diagnostics import peak_memory_mb
from bilevel_lightning.runs.checkpointing import saver

from .common import Options, in_new_process, spread, table

WIDTH, LAYERS, SAVES = 2121, 30, 3


class _Wide(bl.BilevelModule):
    def lower_loss(self, batch: Any) -> Tensor:
        return self.upper[0].exp() * self.lower(batch[0]).square().mean()

    upper_loss = lower_loss


class _Saves(lightning.Callback):
    """Asks for a checkpoint whenever the last one is written, and times the pause after that step."""

    def __init__(self) -> None:
        self.pauses: list[float] = []
        self._ended, self._asked = 0.0, False

    def on_train_batch_start(self, trainer: Any, *_: Any) -> None:
        checkpointer = trainer.checkpoint_callback
        if self._asked:
            self.pauses.append(time.perf_counter() - self._ended)
        self._asked = not checkpointer.saver.is_writing
        if self._asked and len(self.pauses) == SAVES:
            raise _Enough
        if self._asked:
            checkpointer.save_after_next_step()

    def on_train_batch_end(self, *_: Any) -> None:
        self._ended = time.perf_counter()


class _Enough(Exception):
    pass


def _measure(options: Options, background: bool) -> tuple[list[float], float]:
    saver.BACKGROUND_BYTES = 0 if background else 2**60
    network, rows = (
        nn.Sequential(*(nn.Linear(WIDTH, WIDTH) for _ in range(LAYERS))),
        TensorDataset(torch.randn(2, WIDTH)),
    )
    projection = bl.Projection(rank=3, probes=0, products="difference")
    solver = bl.AdaVSPAG(
        lower_lr=1e-5, period=1, projection=projection, lower_mirror=bl.TorchOptimizer("AdamW", {"fused": True})
    )
    bl.tune_allocator(LAYERS * WIDTH**2)
    with tempfile.TemporaryDirectory(dir=options.output) as folder, contextlib.suppress(_Enough):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        trainer = lightning.Trainer(
            accelerator=options.device,
            devices=1,
            max_steps=999,
            default_root_dir=folder,
            callbacks=[saves := _Saves()],
            **quiet,
        )
        bl.Run().fit(trainer, _Wide(nn.ParameterList([torch.zeros(())]), network, solver), bl.BilevelData(rows, rows))
    return saves.pauses, peak_memory_mb(torch.device("cpu"))


def run(options: Options) -> str:
    measured = {name: in_new_process(_measure, options, name == "Background") for name in ("Foreground", "Background")}
    rows = [[name, spread(pauses, 2), f"{peak:,.0f}"] for name, (pauses, peak) in measured.items()]
    return table(["", "Seconds for which training waits", "Peak MB on the host"], rows)
