"""Rebuilding a trained module from its checkpoint alone."""

from typing import Any

import torch
from jsonargparse import ArgumentError, ArgumentParser

from ..core.errors import BilevelError
from ..parallel.initialization import fill
from ..runtime.installation import require_usable
from ..storage.checkpoint_format import CheckpointDict, command_config
from ..storage.origins import same_commits
from ..training.data import data_state
from ..training.module import SolverModule


def load_model(checkpoint: CheckpointDict, device: str | torch.device | None = "cpu") -> Any:
    """Builds the module that the command has trained, with its weights and in evaluation mode.

    It imports and calls the classes that the stored config names, as `--config` does, so load only what you trust.

    Args:
        checkpoint: What `read_checkpoint` returns for a checkpoint that the command wrote.
        device: The device to which the module is moved. `None` chooses a GPU if there is one.

    Examples:
        >>> model = bl.load_model(bl.read_checkpoint("runs/toy/best.ckpt"))  # after `fit --config toy`
        >>> round(model.upper[0].item(), 2)
        0.58
    """
    device = usable_device(device)
    config = command_config(checkpoint)
    if config is None:
        raise BilevelError(
            "This checkpoint was written from Python, and does not describe its module. Build the module "
            'yourself, and call `load_state_dict(checkpoint["state_dict"])`.'
        )
    parser = ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(SolverModule, "model")
    try:
        with same_commits(checkpoint):
            model = parser.instantiate(parser.parse_object({"model": config["model"]})).model
    except ArgumentError as error:
        raise BilevelError(
            f"The checkpoint's module cannot be built: {error}\nMake its classes importable, as in training."
        ) from None
    fill(model, model.initialize_layer)
    if str(config["trainer"]["precision"]).startswith("64"):
        model.double()
    model.load_state_dict(checkpoint["state_dict"])
    model.run_record.data_state = data_state(checkpoint)
    return model.to(device).eval()


def usable_device(name: str | torch.device | None) -> torch.device:
    """Returns the device with this name, or raises a `BilevelError` that says why it cannot be used.

    Args:
        name: A name such as "cuda:1". `None` chooses a GPU if there is one.

    Examples:
        >>> bl.usable_device("cpu")
        device(type='cpu')
    """
    if name is None:  # Apple's GPUs lack the float64 and the linear algebra that the few-shot heads need
        current = torch.accelerator.current_accelerator(check_available=True)
        name = "cpu" if current is None or current.type == "mps" else current
    try:
        require_usable(torch.device(name))
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError, BilevelError) as error:
        raise BilevelError(f"The device {name} cannot be used: {str(error).rstrip('.')}. Try `cpu`.") from None
