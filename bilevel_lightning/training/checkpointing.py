"""Lightning's plugin for checkpoints that are more than one file.

What `save_hyperparameters()` has collected, in a form that loads without running code.

What `load_from_checkpoint` needs beyond Lightning's own: folders of shards, and the command's parts.
"""

import inspect
import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePath
from typing import Any, NamedTuple

import numpy as np
from lightning import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from ..core.errors import BilevelError
from ..runtime.logging import warn
from ..storage.checkpoint_format import CheckpointDict, command_config
from ..storage.checkpoints import frozen_file, merge_checkpoint, open_checkpoint, read_checkpoint, with_frozen
from ..storage.descriptions import described, is_describable, is_description, is_plain, rebuilt
from .lightning_patches import load_without_weights


class Recipient(NamedTuple):
    """As the `storage_options` of `Trainer.save_checkpoint`, it gets the checkpoint, and nothing is written."""

    take: Callable[[CheckpointDict], object]


class CheckpointIO(TorchCheckpointIO):
    """Also reads the folder of a sharded run, and frozen weights that are stored apart."""

    def load_checkpoint(self, path: Any, *arguments: Any, **options: Any) -> CheckpointDict:
        if os.path.isdir(path):
            return read_checkpoint(path)
        return with_frozen(super().load_checkpoint(path, *arguments, **options), path, read_checkpoint)

    def save_checkpoint(self, checkpoint: CheckpointDict, path: Any, storage_options: Any = None) -> None:
        if isinstance(storage_options, Recipient):
            storage_options.take(checkpoint)
        else:
            super().save_checkpoint(checkpoint, path, storage_options)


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


@contextmanager
def as_file(source: Any, weights_only: bool | None) -> Iterator[tuple[Any, dict[str, Any]]]:
    """A checkpoint as something that Lightning loads, and its content."""
    is_path = isinstance(source, str | Path)
    if not (is_path and Path(source).is_dir()):
        place = source.tell() if hasattr(source, "tell") else None
        content = load_without_weights(source, weights_only)
        if place is not None:
            source.seek(place)
        if not is_path or frozen_file(content, source) is None:
            yield source, content
            return
    with tempfile.TemporaryDirectory() as scratch:
        merge_checkpoint(source, file := Path(scratch, "merged.ckpt"), weights_only=True)
        yield file, open_checkpoint(file, verify=False)


def parts_in_config(checkpoint: CheckpointDict) -> dict[str, Any] | None:
    """For a checkpoint of the command that does not describe its parts itself."""
    if (config := command_config(checkpoint)) is None:
        return None
    arguments = config["model"].get("init_args", {})
    parts = {name: arguments[name] for name in ("method", "transductive") if name in arguments}
    if isinstance(method := parts.get("method"), dict):
        home, _, name = method["class_path"].rpartition(".")
        parts["method"] = {"__class__": (home, name), "arguments": ((), method.get("init_args", {}))}
    return parts


def stored_arguments(
    kind: type, checkpoint: CheckpointDict, parts: dict[str, Any] | None, given: dict[str, Any]
) -> dict[str, Any]:
    """The parts that `kind` takes as arguments, and that neither the caller nor plain hyperparameters give."""
    accepted = inspect.signature(getattr(kind, "__init__")).parameters  # noqa: B009
    wanted = [
        name
        for name in ("method", "transductive", "solver")
        if name not in given | checkpoint.get("hyper_parameters", {})
        and name in accepted
        and not isinstance(accepted[name].default, str)  # a subclass's own argument of that name
    ]
    if parts is None and "method" in wanted:
        warn("This checkpoint does not name its method, so it gets the default. Pass `method=` as in training.")
    descriptions = {name: part for name, part in (parts or {}).items() if name in wanted}
    descriptions |= {name: part for name, part in described_hyperparameters(checkpoint).items() if name not in given}
    found = {}
    for name, description in descriptions.items():
        try:
            found[name] = rebuilt(description)
        except LookupError as error:
            message = (
                f"The checkpoint's {name} has a {error.args[0]}, which cannot be built from it. Pass `{name}=` too."
            )
            if name != "solver" or name not in wanted:
                raise BilevelError(message) from None
            warn(f"{message} It matters only for further training.")
    return found


def read_folders_too(trainer: Trainer) -> None:
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = CheckpointIO()
