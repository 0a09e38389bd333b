"""A worker's memory above the idle process. Import this before the model is loaded."""

import atexit
import json
from pathlib import Path
from typing import Any

import lightning
import torch
from transformers import AutoTokenizer, LlamaForCausalLM  # noqa: F401 (their code belongs to the idle process)

import bilevel_tasks  # noqa: F401
from bilevel_lightning.engine.diagnostics import peak_memory_mb

_IDLE = peak_memory_mb(torch.device("cpu"))


def above_idle(device: torch.device) -> float:
    """The peak so far, in MB."""
    return peak_memory_mb(device) - (_IDLE if device.type == "cpu" else 0)


class Footprint(lightning.Callback):
    """Writes each worker's peak to a file in `folder` as its process ends, and so after the last output."""

    def __init__(self, folder: str) -> None:
        self._folder = Path(folder)

    def on_fit_start(self, trainer: lightning.Trainer, _: Any) -> None:
        path, device = self._folder / f"peak-{trainer.global_rank}.json", trainer.strategy.root_device
        atexit.register(lambda: path.write_text(json.dumps(above_idle(device))))
