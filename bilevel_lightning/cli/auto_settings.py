"""Resolves settings that are `auto`. A new run takes what suits its hardware, and a stored run keeps its values."""

from typing import Any

import torch

from ..runs.restore import usable_device
from ..runtime.precision import chosen_precision, has_precision, precision_name
from ..storage.checkpoint_format import ConfigDict
from ..training.module import SolverModule


def _device_of(trainer_settings: Any) -> torch.device:
    """Returns the device that the Trainer's settings choose, since the precision is needed before it is built."""
    on_cpu = trainer_settings.accelerator == "cpu" or "CPUAccelerator" in str(trainer_settings.accelerator)
    return usable_device("cpu" if on_cpu else None)


def keep_choices(settings: Any, stored: ConfigDict, *, trains: bool) -> None:
    """Replaces `auto` in `settings` by the precision and the micro-batch sizes of the `stored` run.

    An evaluation falls back to float32 if this hardware lacks the stored precision.
    """
    trainer, before = settings.trainer, precision_name(stored.get("trainer", {}).get("precision"))
    if trainer.precision == "auto":
        trainer.precision = before if trains or has_precision(before, _device_of(trainer)) else "32-true"
    solver = settings.get("model.init_args.solver.init_args")
    stored_solver = ((stored.get("model") or {}).get("init_args", {}).get("solver") or {}).get("init_args", {})
    if solver is not None and solver.get("micro_batch") == "auto" and isinstance(stored_solver.get("micro_batch"), int):
        solver.micro_batch = stored_solver["micro_batch"]
        if solver.get("projection") is not None and solver.projection.micro_batch is None:
            solver.projection.micro_batch = stored_solver["projection"].get("micro_batch")


def precision_for(trainer_settings: Any, model: SolverModule) -> str:
    """Returns the precision of a new run with these Trainer settings, or raises if the hardware lacks it."""
    requested = precision_name(trainer_settings.precision)
    return chosen_precision(
        "32-true" if requested == "auto" and not model.bears(torch.bfloat16) else requested,
        _device_of(trainer_settings),
    )
