"""A checkpoint's weights, for `validate` and `test`."""

import textwrap
from pathlib import Path
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.strategies import ModelParallelStrategy

from ..core.errors import BilevelError
from ..parallel.initialization import fill
from ..storage.checkpoint_format import CheckpointDict
from ..storage.checkpoints import open_checkpoint, read_checkpoint
from ..training.module import SolverModule


class _OnceSharded(Callback):
    def __init__(self, path: Path) -> None:
        self._path = path

    def on_validation_start(self, trainer: Any, pl_module: Any) -> None:
        with torch.inference_mode(False):
            _load(pl_module, trainer.strategy.read(self._path, only="state_dict"), self._path, assign=False)

    on_test_start = on_validation_start


def load_for_scoring(trainer: Any, model: SolverModule, path: Path) -> CheckpointDict:
    if isinstance(trainer.strategy, ModelParallelStrategy):
        trainer.callbacks.append(_OnceSharded(path))
        return open_checkpoint(path, verify=False)  # a wrong path is refused before other workers start
    fill(model, model.initialize_layer)
    _load(model, checkpoint := read_checkpoint(path), path, assign=trainer.precision == "64-true")
    return checkpoint


def _load(model: SolverModule, checkpoint: CheckpointDict, path: Path, *, assign: bool) -> None:
    try:
        model.load_state_dict(checkpoint["state_dict"], assign=assign)
    except RuntimeError as error:
        cause = textwrap.shorten(str(error), 300)
        raise BilevelError(f"{path} holds another model ({cause}). Leave `--config` out.") from None
