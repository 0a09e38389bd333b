"""A backbone's starting weights, from a file."""

import zipfile
from pathlib import Path

import torch
from torch import Tensor, nn

from ..core.errors import BilevelError
from ..storage.checkpoint_format import KEY
from ..storage.checkpoints import read_checkpoint, with_frozen


def load_weights(backbone: nn.Module, path: str) -> None:
    """Loads a state dict, or the backbone of a checkpoint. Entries for a removed classifier are passed over."""
    if Path(path).expanduser().is_dir():
        raise BilevelError(f"{path} is a folder. If it is a sharded checkpoint, use `bilevel-lightning merge` first.")
    try:
        file = Path(path).expanduser()
        # Mapped, so that a worker of a sharded run reads only its own part.
        stored = torch.load(file, map_location="cpu", weights_only=True, mmap=zipfile.is_zipfile(file))
    except Exception as error:  # torch.load has no narrower type for a file that is not its own
        raise BilevelError(
            f"The weights in {path} cannot be read ({str(error).splitlines()[0] if str(error) else 'empty'}). "
            "Give a file written by `torch.save(model.state_dict(), ...)`."
        ) from None
    if isinstance(stored, dict) and isinstance(stored.get("state_dict"), dict):
        stored = with_frozen(stored, file, read_checkpoint)
        prefix = "backbone." if KEY in stored else ""
        stored = {name.removeprefix(prefix): value for name, value in stored["state_dict"].items()}
    weights = stored if isinstance(stored, dict) else {}
    # DDP saves under "module.", and a wrapper around a torchvision model holds it under "model.".
    bare = {str(name).removeprefix("module."): value for name, value in weights.items()}
    weights = {f"model.{name}": value for name, value in bare.items()} | bare | weights
    wanted = backbone.state_dict()
    faults = [
        name
        for name, value in wanted.items()
        if not name.endswith("num_batches_tracked")
        and not (isinstance(weights.get(name), Tensor) and weights[name].shape == value.shape)
    ]
    if faults:
        raise BilevelError(
            f"{path} lacks {len(faults)} of the backbone's weights, or has them in another shape: "
            f"{', '.join(faults[:3])}. Give weights of the same architecture."
        )
    backbone.load_state_dict({name: weights.get(name, value) for name, value in wanted.items()})
