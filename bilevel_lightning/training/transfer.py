"""Lightning's three transfer hooks, called on each of the user's own batches and not on a whole step."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from lightning.pytorch.core.hooks import DataHooks
from torch import Tensor

from ..core.trees import map_tensors
from ..runtime.randomness import seeded

_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")


def written_hooks(trainer: Any) -> set[str]:
    """Those that the module or the data module has of its own."""
    owners = [owner for owner in (trainer.lightning_module, trainer.datamodule) if owner is not None]
    return {
        name
        for name in _HOOKS
        for owner in owners
        if getattr(getattr(owner, name), "__func__", None) is not getattr(DataHooks, name)
    }


@dataclass(frozen=True)
class TransferHooks:
    """
    Attributes:
        call: Calls a hook by its name, on whichever of the two has it.
        moves: Whether `transfer_batch_to_device` is the user's own.
    """

    call: Callable[..., Any]
    moves: bool
    device: torch.device
    dtype: torch.dtype
    loader: int

    def __call__(self, batch: Any, convert: Callable[[Tensor], Tensor], seed: int) -> Any:
        with seeded(seed, self.device):
            batch = map_tensors(batch, lambda tensor: tensor.to(self.dtype) if tensor.is_floating_point() else tensor)
            batch = self.call("on_before_batch_transfer", batch, self.loader)
            if self.moves:
                batch = self.call("transfer_batch_to_device", batch, self.device, self.loader)
            return self.call("on_after_batch_transfer", map_tensors(batch, convert), self.loader)
