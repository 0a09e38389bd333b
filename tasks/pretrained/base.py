"""The frozen weights of a model that has a name. A checkpoint holds that name in their place."""

import json
import warnings
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor, nn

import bilevel_lightning as bl

KEY = "_base"
"""The entry of a state dict that identifies the base model."""

Identity = dict[str, str | None]
"""The name, the revision and the checksum of a base model."""


def identity_in(state_dict: dict[str, Any], prefix: str) -> Identity | None:
    """It is taken out."""
    stored = state_dict.pop(prefix + KEY, None)
    return None if stored is None else json.loads(bytes(stored.tolist()))


@dataclass
class NamedBase:
    """
    Attributes:
        revision: The hub's commit, or `None` for a folder.
        checksum: Of the weights as they were read.
        keys: Of the weights that are still as they were read: they never trained, nor came from a checkpoint.
    """

    name: str
    revision: str | None
    checksum: str
    keys: set[str]

    def __post_init__(self) -> None:
        self._read = frozenset(self.keys)

    def identity(self) -> Identity:
        return {"name": self.name, "revision": self.revision, "checksum": self.checksum}

    def as_tensor(self) -> Tensor:
        """The identity as the bytes of its JSON, since programs take every entry of a state dict for a tensor."""
        return torch.tensor([*json.dumps(self.identity()).encode()], dtype=torch.uint8, device="cpu")

    def discard_trainable(self, model: nn.Module) -> None:
        self.keys -= {key for key, weight in model.named_parameters(remove_duplicate=False) if weight.requires_grad}

    def leave_out(self, model: nn.Module, state_dict: dict[str, Any], prefix: str) -> None:
        self.discard_trainable(model)
        for key in self.keys:
            state_dict.pop(prefix + key, None)

    def fill_in(self, model: nn.Module, state_dict: dict[str, Any], prefix: str, identity: Identity | None) -> None:
        """What a checkpoint with an `identity` leaves out is the base's own."""
        if identity is not None and identity["checksum"] != self.checksum:
            remedy = f"Give `revision: {identity['revision']}`" if identity["revision"] else "Restore that folder"
            raise bl.BilevelError(
                f"The checkpoint was trained on top of {identity['name']}, and the weights of that base have changed: "
                f"{self.name} has others. {remedy}, or start a new run."
            )
        self.keys -= {key for key in self.keys if prefix + key in state_dict}
        if identity is not None:
            weights = model.state_dict(keep_vars=True)
            state_dict.update(
                {prefix + key: weights[key] for key in self._read & weights.keys() if prefix + key not in state_dict}
            )


class OnNamedBase(nn.Module):
    """A module whose state dict leaves out the `base` of its `model`."""

    model: Any
    base: NamedBase

    def __init__(self) -> None:
        super().__init__()
        self.register_state_dict_post_hook(_without_the_base)
        warnings.filterwarnings("ignore", r"Found \d+ module\(s\) in eval mode")  # Lightning's, and here it is meant

    def train(self, mode: bool = True) -> Self:
        """The model always runs without dropout, and with its stored batch statistics."""
        self.training = mode
        self.model.eval()
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any) -> None:
        self.base.fill_in(self.model, state_dict, f"{prefix}model.", identity_in(state_dict, prefix))
        super()._load_from_state_dict(state_dict, prefix, *args)


def _without_the_base(owner: OnNamedBase, state_dict: dict[str, Any], prefix: str, _: object) -> None:
    owner.base.leave_out(owner.model, state_dict, f"{prefix}model.")
    state_dict[prefix + KEY] = owner.base.as_tensor()
