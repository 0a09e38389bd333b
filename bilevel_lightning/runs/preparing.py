"""Reading the data before any worker starts, as the checkpoint in hand has read it."""

from typing import Any

from lightning import Trainer
from lightning.pytorch.utilities import rank_zero_info

from ..storage.checkpoint_format import CheckpointDict
from ..training.data import StepData
from ..training.module import SolverModule


def _state_in(checkpoint: CheckpointDict | None) -> dict[str, Any] | None:
    """Lightning stores it under the class's name, which may be another now."""
    entries = (checkpoint or {}).values()
    return next(
        (entry for entry in entries if isinstance(entry, dict) and {"seed", "fingerprint"} <= entry.keys()), None
    )


def prepare(
    trainer: Trainer, model: SolverModule, data: StepData, stage: str, checkpoint: CheckpointDict | None = None
) -> list[str]:
    """Gives the data's description. Training refuses data that has changed, and scoring warns of it."""
    state, training = _state_in(checkpoint), stage == "fit"
    data.expect(trainer)
    data.prepare_for(model)
    if state:
        data.follow(state, training=training)
    data.prepare_data()
    if state and not training:
        data.keep_split(state)
    data.setup(stage)
    if state and training:
        data.require_same(state)
    elif state:
        data.warn_if_changed(state)
    return data.describe()


def announce(trainer: Trainer, lines: list[str]) -> None:
    rank_zero_info("\n".join([*lines, f"The precision is {trainer.precision}."]))
