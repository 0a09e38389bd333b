"""From settings to objects, with short errors."""

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Literal, NoReturn

from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser
from lightning.pytorch.plugins import DoublePrecision
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import nn

from ..core.errors import BilevelError
from ..runs.cluster import check_gpus
from ..runtime.allocator import tune_allocator
from ..training.requirements import wants_shards
from .keys import Keys
from .usage import COMMON


class _ParseError(BilevelError):
    def __init__(self, refusal: str) -> None:
        lines = "\n".join(line[:200] for line in refusal.splitlines()[:12])
        super().__init__(f"{lines}\nCorrect that setting. `--print_config` shows every key with its value.")
        self.refusal = refusal


@contextmanager
def explained_by(keys: Keys) -> Iterator[None]:
    try:
        yield
    except _ParseError as error:
        raise BilevelError(keys.explain(error.refusal) or str(error)) from None


class Parser(LightningArgumentParser):
    def add_lightning_class_args(self, lightning_class: Any, nested_key: str, *others: Any, **named: Any) -> list[str]:
        """The Trainer's `precision` may be `auto` too."""
        if lightning_class is not Trainer:
            return super().add_lightning_class_args(lightning_class, nested_key, *others, **named)
        keys = self.add_class_arguments(
            Trainer, nested_key, fail_untyped=False, instantiate=False, sub_configs=True, skip={"precision"}
        )
        lightnings: Any = inspect.signature(Trainer.__init__).parameters["precision"].annotation
        self.add_argument("--trainer.precision", type=lightnings | Literal["auto"], help=COMMON["--trainer.precision"])
        return [*keys, "trainer.precision"]

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """jsonargparse would print all options first, and bury the cause."""
        if cause := explained_cause(ex):
            raise cause
        raise _ParseError(message)


def explained_cause(error: BaseException | None) -> BilevelError | None:
    while error is not None and not isinstance(error, BilevelError):
        error = error.__cause__ or error.__context__
    return error


def build_trainer(
    build: Callable[..., Trainer], settings: dict[str, Any], changes: dict[str, Any], *, known: bool = False
) -> Trainer:
    """With `known`, `build` has the settings already, and takes only the changes."""
    check_gpus(settings["accelerator"])
    if isinstance(settings["strategy"], ModelParallelStrategy) and str(settings["precision"]) in ("64", "64-true"):
        # Lightning refuses the flag for this strategy, and takes the plugin.
        given = settings["plugins"]
        plugins = given if isinstance(given, list) else filter(None, [given])
        changes = changes | {"precision": None, "plugins": [*plugins, DoublePrecision()]}
    try:
        return build(**changes if known else settings | changes)
    except (ValueError, RuntimeError) as error:
        raise BilevelError(f"The Trainer's settings cannot be used: {error}") from None


def tune_for(trainer: Trainer, model: nn.Module) -> None:
    """The process is the command's own, so it may set the allocator."""
    if trainer.strategy.root_device.type == "cpu":
        size = sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad)
        tune_allocator(size, sharded=wants_shards(trainer))
