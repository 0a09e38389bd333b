"""Builds objects from settings, for the Trainer commands and `compare`, and keeps the errors short."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, NoReturn

from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.plugins import DoublePrecision
from lightning.pytorch.strategies import ModelParallelStrategy
from lightning.pytorch.utilities import rank_zero_only
from torch import nn

from ..core.errors import BilevelError
from ..runs.cluster import check_gpus
from ..runtime.allocator import tune_allocator
from ..training.requirements import wants_shards
from .keys import Keys
from .usage import COMMON_FLAGS


class _ParseError(BilevelError):
    def __init__(self, parser_message: str) -> None:
        lines = "\n".join(line[:200] for line in parser_message.splitlines()[:12])
        super().__init__(f"{lines}\nCorrect that setting. `--print_config` shows every key with its value.")
        self.parser_message = parser_message


@contextmanager
def explain_parse_errors(keys: Keys) -> Iterator[None]:
    """Rewrites the parser's error on an unknown key, so that it names the key's source and the likely intent."""
    try:
        yield
    except _ParseError as error:
        raise BilevelError(keys.explain(error.parser_message) or str(error)) from None


class Parser(LightningArgumentParser):
    """Lightning's parser, with the precision `auto` and with errors raised as `BilevelError`."""

    def add_lightning_class_args(self, lightning_class: Any, nested_key: str, *args: Any, **kwargs: Any) -> list[str]:
        """Adds a class's arguments as Lightning does, except that the Trainer's `precision` may also be `auto`."""
        if lightning_class is not Trainer:
            return super().add_lightning_class_args(lightning_class, nested_key, *args, **kwargs)
        keys = self.add_class_arguments(
            Trainer, nested_key, fail_untyped=False, instantiate=False, sub_configs=True, skip={"precision"}
        )
        precision_type: Any = inspect.signature(Trainer.__init__).parameters["precision"].annotation
        self.add_argument(
            "--trainer.precision", type=precision_type | Literal["auto"], help=COMMON_FLAGS["--trainer.precision"]
        )
        return [*keys, "trainer.precision"]

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """Raises the error. jsonargparse would print all options first, which hides the cause."""
        if cause := bilevel_cause(ex):
            raise cause
        raise _ParseError(message)


def bilevel_cause(error: BaseException | None) -> BilevelError | None:
    """Returns the first `BilevelError` in an exception's chain of causes."""
    while error is not None and not isinstance(error, BilevelError):
        error = error.__cause__ or error.__context__
    return error


def build_trainer(
    build: Callable[..., Trainer], settings: dict[str, Any], changes: dict[str, Any], *, pass_settings: bool = True
) -> Trainer:
    """Returns a Trainer with the `settings` and the `changes` to them, or raises a `BilevelError`.

    Turn `pass_settings` off if `build` has the settings already, and takes only the changes.
    """
    check_gpus(settings["accelerator"])
    if isinstance(settings["strategy"], ModelParallelStrategy) and str(settings["precision"]) in ("64", "64-true"):
        # With this strategy Lightning refuses float64 as a flag, but accepts it as a plugin.
        changes = changes | {"precision": None, "plugins": [*as_list(settings["plugins"]), DoublePrecision()]}
    try:
        return build(**settings | changes if pass_settings else changes)
    except (ValueError, RuntimeError) as error:
        raise BilevelError(f"The Trainer's settings cannot be used: {error}") from None


def as_list(setting: Any) -> list[Any]:
    """Returns a list for a Trainer's setting that may be None, one item or a list."""
    return setting if isinstance(setting, list) else [setting] if setting else []


@rank_zero_only
def rank_zero_print(text: object) -> None:
    """Prints to the standard output on rank 0."""
    print(text, flush=True)


def tune_allocator_for(trainer: Trainer, model: nn.Module) -> None:
    """Tunes the host's allocator for a run on the CPU. That affects the whole process, which the command owns."""
    if trainer.strategy.root_device.type == "cpu":
        size = sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad)
        tune_allocator(size, sharded=wants_shards(trainer))
