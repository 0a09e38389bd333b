"""Settings that are `auto`. A new run takes what suits its hardware, and a stored run keeps what it took.

A checkpoint's weights, for `validate` and `test`.
"""

import textwrap
from pathlib import Path
from typing import Any

import torch
from lightning import Callback
from lightning.pytorch.strategies import ModelParallelStrategy

from ..core.errors import BilevelError
from ..parallel.initialization import fill
from ..runs.restore import usable_device
from ..runtime.precision import chosen_precision, has_bfloat16, precision_name
from ..storage.checkpoint_format import CheckpointDict, ConfigDict
from ..storage.checkpoints import open_checkpoint, read_checkpoint
from ..training.module import SolverModule


def _device_of(trainer: Any) -> torch.device:
    """From the Trainer's settings, since its precision must be known before it is built."""
    on_cpu = trainer.accelerator == "cpu" or "CPUAccelerator" in str(trainer.accelerator)
    return usable_device("cpu" if on_cpu else None)


def keep_choices(settings: Any, stored: ConfigDict, *, trains: bool) -> None:
    """Puts the `stored` run's values into `settings`. A score needs no precision that this hardware lacks."""
    trainer, before = settings.trainer, precision_name(stored.get("trainer", {}).get("precision"))
    if trainer.precision == "auto":
        device = _device_of(trainer)
        lacking = (before == "bf16-mixed" and not has_bfloat16(device)) or (before, device.type) == ("16-mixed", "cpu")
        trainer.precision = "32-true" if lacking and not trains else before
    solver = settings.get("model.init_args.solver.init_args")
    earlier = ((stored.get("model") or {}).get("init_args", {}).get("solver") or {}).get("init_args", {})
    if solver is not None and solver.get("micro_batch") == "auto" and isinstance(earlier.get("micro_batch"), int):
        solver.micro_batch = earlier["micro_batch"]
        if solver.get("projection") is not None and solver.projection.micro_batch is None:
            solver.projection.micro_batch = earlier["projection"].get("micro_batch")


def precision_for(trainer: Any, model: SolverModule) -> str:
    """Returns the precision of a new run with these settings of the Trainer, or refuses one that the hardware lacks."""
    wanted = precision_name(trainer.precision)
    return chosen_precision(
        "32-true" if wanted == "auto" and not model.bears(torch.bfloat16) else wanted, _device_of(trainer)
    )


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
