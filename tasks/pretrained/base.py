"""State dicts that omit the frozen weights of a pretrained base model, and identify that model instead."""

import json
import warnings
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

import bilevel_lightning as bl

from .hub import Location, checksum

KEY = "_base"
"""The entry of a state dict that identifies the base model."""

Identity = dict[str, str | None]
"""The name, the commit and the checksums of a base model."""


def identity_in(state_dict: dict[str, Any], prefix: str) -> Identity | None:
    """Removes the base model's identity from the state dict and returns it, or `None` if there is none."""
    stored = state_dict.pop(prefix + KEY, None)
    return None if stored is None else json.loads(bytes(stored.tolist()))


@dataclass
class NamedBase:
    """A pretrained base model that can be loaded again by name, so that checkpoints need not hold its weights.

    Attributes:
        name: The model's name on the Hub, or its folder.
        revision: The commit on the Hub, or `None` for a folder.
        checksum: The checksum of the weights as they were loaded.
        keys: The state dict keys of the weights that are unchanged: they were never trainable, and never loaded from a
            checkpoint.
        settings: The checksum of all else that was read, as in `bl.Origin`.
        requested: The revision that the user asked for.
        inputs: The version of a backbone's preprocessing and pooling.
    """

    name: str
    revision: str | None
    checksum: str
    keys: set[str]
    settings: str = ""
    requested: str | None = None
    inputs: int | None = None

    @classmethod
    def at(cls, location: Location, weights: str, keys: set[str], model: nn.Module) -> Self:
        """Returns the base of a model that has just been loaded, whose parameters have the checksum `weights`."""
        stored = model.state_dict().keys()  # The other buffers are computed, and their rounding may vary.
        buffers = checksum(buffer for key, buffer in model.named_buffers() if key in stored)
        origin = location.origin()
        return cls(origin.name, origin.commit, weights, keys, origin.settings + buffers, origin.revision)

    def __post_init__(self) -> None:
        self._read = frozenset(self.keys)

    def identity(self) -> Identity:
        identity = {"name": self.name, "revision": self.revision, "checksum": self.checksum, "settings": self.settings}
        return identity | ({} if self.inputs is None else {"inputs": str(self.inputs)})

    def origin(self) -> bl.Origin:
        return bl.Origin(self.name, self.requested, self.revision, self.checksum, self.settings)

    def as_tensor(self) -> Tensor:
        """Returns the identity as JSON bytes, because other code assumes that a state dict holds only tensors."""
        return torch.tensor([*json.dumps(self.identity()).encode()], dtype=torch.uint8, device="cpu")

    def discard_trainable(self, model: nn.Module) -> None:
        """Stops counting the model's trainable weights as unchanged."""
        self.keys -= {key for key, weight in model.named_parameters(remove_duplicate=False) if weight.requires_grad}

    def leave_out(self, model: nn.Module, state_dict: dict[str, Any], prefix: str) -> None:
        """Removes the unchanged weights from the state dict."""
        self.discard_trainable(model)
        for key in self.keys:
            state_dict.pop(prefix + key, None)

    def fill_in(self, model: nn.Module, state_dict: dict[str, Any], prefix: str, identity: Identity | None) -> None:
        """Adds the base's weights that a checkpoint with an `identity` omits, and raises if it had another base."""
        if identity is not None:
            name, weights_checksum, settings = (identity.get(key) or "" for key in ("name", "checksum", "settings"))
            self.origin().require_same(bl.Origin(name, None, identity["revision"], weights_checksum, settings))
        self.keys -= {key for key in self.keys if prefix + key in state_dict}
        if identity is not None:
            weights = model.state_dict(keep_vars=True)
            state_dict.update(
                {prefix + key: weights[key] for key in self._read & weights.keys() if prefix + key not in state_dict}
            )


class OnNamedBase(nn.Module, bl.HasOrigin):
    """A module whose state dict omits the weights of its `model` that are unchanged from its `base`."""

    model: Any
    base: NamedBase

    def __init__(self) -> None:
        super().__init__()
        self.register_state_dict_post_hook(_without_the_base)
        warnings.filterwarnings("ignore", r"Found \d+ module\(s\) in eval mode")  # Lightning warns of what is intended

    def origin(self) -> bl.Origin:
        return self.base.origin()

    def train(self, mode: bool = True) -> Self:
        """Sets the mode, but keeps `model` in evaluation mode: without dropout, and with stored batch statistics."""
        self.training = mode
        self.model.eval()
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self.base.fill_in(self.model, state_dict, f"{prefix}model.", identity_in(state_dict, prefix))
        super()._load_from_state_dict(state_dict, prefix, *args)


def _without_the_base(owner: OnNamedBase, state_dict: dict[str, Any], prefix: str, _: object) -> None:
    owner.base.leave_out(owner.model, state_dict, f"{prefix}model.")
    state_dict[prefix + KEY] = owner.base.as_tensor()
