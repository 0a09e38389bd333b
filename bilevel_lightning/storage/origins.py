"""Where a run's pretrained models came from. Checkpoints record it, so that the same models are loaded again."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ..core.errors import BilevelError
from .checkpoint_format import CheckpointDict, package_entry

_stored_commits: ContextVar[Mapping[tuple[str, str | None], str | None]] = ContextVar("stored_commits")


@dataclass(frozen=True)
class Origin:
    """The source of a pretrained model, with checksums of what was read from there.

    A layer that loads a model by name returns one from `HasOrigin.origin`. A run then records it in its checkpoints,
    resumes only with the same model, and starts only if all workers have the same one.

    Args:
        name: The model's name on a hub, or its folder.
        revision: The branch, tag or commit that the user asked for, if any.
        commit: The commit that was loaded, or `None` for a folder.
        weights: A checksum of the weights as they were loaded. If it is empty, they are not compared.
        settings: A checksum of all else that decides the model's outputs, such as its tokenizer, preprocessing and
            pooling. If it is empty, they are not compared.

    Examples:
        >>> stored = bl.Origin("models/mine", weights="0c4f")
        >>> bl.Origin("models/moved", weights="0c4f").require_same(stored)
    """

    name: str
    revision: str | None = None
    commit: str | None = None
    weights: str = ""
    settings: str = ""

    @staticmethod
    def stored_commit(name: str, revision: str | None) -> str | None:
        """Returns the commit that this name and revision gave in the run whose module is being rebuilt, if any.

        The commands, `load_model` and `load_from_checkpoint` rebuild modules. A loader should prefer this commit.
        """
        return _stored_commits.get({}).get((name, revision))

    @staticmethod
    def is_stored(name: str) -> bool:
        """Returns whether a module is being rebuilt for a stored run that loaded a model by this name."""
        return any(name == stored_name for stored_name, _ in _stored_commits.get({}))

    def difference(self, other: "Origin") -> str | None:
        """Returns the part in which the two models are known to differ, "weights" or "settings", or else `None`."""
        pairs = {"weights": (self.weights, other.weights), "settings": (self.settings, other.settings)}
        return next((part for part, pair in pairs.items() if all(pair) and len(set(pair)) > 1), None)

    def require_same(self, stored: "Origin") -> None:
        """Raises a `BilevelError` if this is another model than the one on which a checkpoint was trained."""
        if part := self.difference(stored):
            part = "settings (such as the tokenizer, preprocessing or pooling)" if part == "settings" else part
            remedy = f"Give `revision: {stored.commit}`" if stored.commit else "Restore that folder"
            raise BilevelError(
                f"The checkpoint was trained on top of {stored.name}, and the {part} of that base have changed: "
                f"{self.name} has others. {remedy}, or start a new run."
            )


class HasOrigin:
    """A mixin for a layer or a module that loads a pretrained model by name.

    Examples:
        >>> class Encoder(nn.Linear, bl.HasOrigin):
        ...     def origin(self):
        ...         return bl.Origin("me/encoder", commit="5d2e", weights="0c4f")
        >>> Encoder(2, 2).origin().commit
        '5d2e'
    """

    def origin(self) -> Origin | None:
        """Returns the model's origin, or `None` if this instance loaded no model by name."""
        raise NotImplementedError


def origins_of(module: nn.Module) -> dict[str, Origin]:
    """Returns the origin of each pretrained model in the module, by the name of the layer that loaded it."""
    origins = {name: layer.origin() for name, layer in module.named_modules() if isinstance(layer, HasOrigin)}
    return {name: origin for name, origin in origins.items() if origin is not None}


def stored_origins(checkpoint: CheckpointDict) -> dict[str, Origin]:
    """Returns the origins that a checkpoint records, by the names of their layers."""
    if (origins := package_entry(checkpoint).get("origins")) is not None:
        return {layer: Origin(**fields) for layer, fields in origins.items()}
    # A checkpoint without that entry names each frozen base model in its state dict, as JSON bytes.
    bases: dict[str, Any] = {
        key.rpartition(".")[0]: json.loads(bytes(value.tolist()))
        for key, value in checkpoint.get("state_dict", {}).items()
        if key.rpartition(".")[2] == "_base" and isinstance(value, Tensor) and value.dtype == torch.uint8
    }
    return {layer: Origin(base["name"], None, base["revision"], base["checksum"]) for layer, base in bases.items()}


@contextmanager
def same_commits(checkpoint: CheckpointDict | None) -> Iterator[None]:
    """Makes the modules that are built inside this context load the commits that the checkpoint's run did."""
    origins = stored_origins(checkpoint).values() if checkpoint else ()
    token = _stored_commits.set({(origin.name, origin.revision): origin.commit for origin in origins})
    try:
        yield
    finally:
        _stored_commits.reset(token)
