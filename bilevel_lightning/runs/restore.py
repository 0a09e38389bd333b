"""A trained module from its checkpoint alone."""

from typing import Any

from jsonargparse import ArgumentError, ArgumentParser

from ..core.errors import BilevelError
from ..parallel.initialization import fill
from ..storage.checkpoint_format import command_config
from ..training.module import SolverModule


def load_model(checkpoint: dict[str, Any]) -> Any:
    """Builds the module that the command trained, in evaluation mode, from `read_checkpoint`'s result.

    It imports and calls the classes that the stored config names, as `--config` does.
    """
    config = command_config(checkpoint)
    if config is None:
        raise BilevelError(
            "This checkpoint was written from Python, and does not describe its module. Build the module "
            'yourself, and call `load_state_dict(checkpoint["state_dict"])`.'
        )
    parser = ArgumentParser(exit_on_error=False)
    parser.add_subclass_arguments(SolverModule, "model")
    try:
        model = parser.instantiate(parser.parse_object({"model": config["model"]})).model
    except ArgumentError as error:
        raise BilevelError(
            f"The checkpoint's module cannot be built: {error}\nMake its classes importable, as in training."
        ) from None
    fill(model, model.initialize_layer)
    if str(config["trainer"]["precision"]).startswith("64"):
        model.double()
    model.load_state_dict(checkpoint["state_dict"])
    return model.eval()
