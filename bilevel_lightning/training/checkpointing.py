"""The extensions to Lightning's saving and loading of checkpoints.

They read sharded folders and separately stored frozen weights, store hyperparameters in a form that loads without
running code, and rebuild a module's solver and method for `load_from_checkpoint`.
"""

import inspect
import os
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
from ..storage.temporary import temporary_folder
from .lightning_patches import load_without_weights

_HYPERPARAMETER_KEYS = (LightningModule.CHECKPOINT_HYPER_PARAMS_KEY, LightningDataModule.CHECKPOINT_HYPER_PARAMS_KEY)


class Recipient(NamedTuple):
    """A `storage_options` for `Trainer.save_checkpoint` with which `take` gets the checkpoint and nothing is saved."""

    take: Callable[[CheckpointDict], object]


class CheckpointIO(TorchCheckpointIO):
    """Lightning's checkpoint plugin, extended to sharded folders and to frozen weights in a file of their own."""

    def load_checkpoint(self, path: Any, *arguments: Any, **options: Any) -> CheckpointDict:
        if os.path.isdir(path):
            return read_checkpoint(path)
        return with_frozen(super().load_checkpoint(path, *arguments, **options), path, read_checkpoint)

    def save_checkpoint(self, checkpoint: CheckpointDict, path: Any, storage_options: Any = None) -> None:
        if isinstance(storage_options, Recipient):
            storage_options.take(checkpoint)
        else:
            super().save_checkpoint(checkpoint, path, storage_options)


def describe_hyperparameters(checkpoint: CheckpointDict, *, plain_only: bool) -> None:
    """Replaces solvers, methods and their parts among the saved hyperparameters by plain descriptions, in place.

    With `plain_only`, all other objects that are not plain data are left out.
    """
    for key in checkpoint.keys() & set(_HYPERPARAMETER_KEYS):
        if type(checkpoint[key]) is dict or plain_only:
            values = {name: _storable(value, plain_only) for name, value in checkpoint[key].items()}
            checkpoint[key] = {name: value for name, value in values.items() if not plain_only or is_plain(value)}
            checkpoint.pop(f"{key.removesuffix('hyper_parameters')}hparams_type", None)


def _storable(value: object, plain_only: bool) -> object:
    if plain_only and isinstance(value, PurePath):
        return str(value)
    if plain_only and isinstance(value, np.generic):
        return value.item()
    return described(value) if is_describable(value) else value


def described_hyperparameters(checkpoint: CheckpointDict) -> dict[str, Any]:
    """Returns the module's saved hyperparameters that are descriptions of objects."""
    return {name: value for name, value in checkpoint.get(_HYPERPARAMETER_KEYS[0], {}).items() if is_description(value)}


@contextmanager
def loadable_checkpoint(source: Any, weights_only: bool | None) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yields a source that Lightning can load, and the checkpoint's content.

    A sharded folder, or a checkpoint whose frozen weights lie in another file, is first merged into a temporary file.
    """
    is_path = isinstance(source, str | Path)
    if not (is_path and Path(source).is_dir()):
        position = source.tell() if hasattr(source, "tell") else None
        content = load_without_weights(source, weights_only)
        if position is not None:
            source.seek(position)
        if not is_path or frozen_file(content, source) is None:
            yield source, content
            return
    with temporary_folder() as folder:
        merge_checkpoint(source, file := folder / "merged.ckpt", weights_only=True)
        yield file, open_checkpoint(file, verify=False)


def parts_in_config(checkpoint: CheckpointDict) -> dict[str, Any] | None:
    """Returns `method` and `transductive` from the command's config, for a checkpoint that does not describe them.

    The result is `None` for a checkpoint that the command did not write.
    """
    if (config := command_config(checkpoint)) is None:
        return None
    arguments = config["model"].get("init_args", {})
    parts = {name: arguments[name] for name in ("method", "transductive") if name in arguments}
    if isinstance(method := parts.get("method"), dict):
        module_name, _, name = method["class_path"].rpartition(".")
        parts["method"] = {"__class__": (module_name, name), "arguments": ((), method.get("init_args", {}))}
    return parts


def stored_arguments(
    cls: type, checkpoint: CheckpointDict, parts: dict[str, Any] | None, given: dict[str, Any]
) -> dict[str, Any]:
    """Rebuilds the arguments of `cls` that the checkpoint describes and that the caller has not given."""
    accepted = inspect.signature(getattr(cls, "__init__")).parameters  # noqa: B009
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
    built = {}
    for name, description in descriptions.items():
        try:
            built[name] = rebuilt(description)
        except LookupError as error:
            message = (
                f"The checkpoint's {name} has a {error.args[0]}, which cannot be built from it. Pass `{name}=` too."
            )
            if name != "solver" or name not in wanted:
                raise BilevelError(message) from None
            warn(f"{message} It matters only for further training.")
    return built


def install_checkpoint_io(trainer: Trainer) -> None:
    """Installs `CheckpointIO`, unless the user has chosen another plugin."""
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = CheckpointIO()
