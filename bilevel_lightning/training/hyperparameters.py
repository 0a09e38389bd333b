"""What `save_hyperparameters()` has collected, in a form that loads without running code."""

from pathlib import PurePath
from typing import Any

import numpy as np
from lightning import LightningDataModule, LightningModule

from ..storage.checkpoint_format import CheckpointDict
from ..storage.descriptions import described, is_describable, is_description, is_plain

_KEYS = (LightningModule.CHECKPOINT_HYPER_PARAMS_KEY, LightningDataModule.CHECKPOINT_HYPER_PARAMS_KEY)


def describe_hyperparameters(checkpoint: CheckpointDict, *, plain_only: bool) -> None:
    """Solvers, methods and their parts become descriptions. With `plain_only`, other objects are left out."""
    for key in checkpoint.keys() & set(_KEYS):
        if type(checkpoint[key]) is dict or plain_only:
            values = {name: _stored(value, plain_only) for name, value in checkpoint[key].items()}
            checkpoint[key] = {name: value for name, value in values.items() if not plain_only or is_plain(value)}
            checkpoint.pop(f"{key.removesuffix('hyper_parameters')}hparams_type", None)


def _stored(value: object, plain_only: bool) -> object:
    if plain_only and isinstance(value, PurePath):
        return str(value)
    if plain_only and isinstance(value, np.generic):
        return value.item()
    return described(value) if is_describable(value) else value


def described_hyperparameters(checkpoint: CheckpointDict) -> dict[str, Any]:
    return {name: value for name, value in checkpoint.get(_KEYS[0], {}).items() if is_description(value)}
