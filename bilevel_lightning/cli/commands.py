"""The table of commands.

A new command of the library is one line in `_BUILT_IN`. Any other package, the tasks included, registers its commands
through an entry point, as `plugins` describes.
"""

import importlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

from ..core.errors import BilevelError
from . import usage
from .plugins import command_entries


class Command(Protocol):
    """A command of `bilevel-lightning`. It runs in two stages, so that it can answer before the slow imports."""

    @property
    def summary(self) -> str:
        """What the command does, as a phrase in lower case for `--help`."""

    def parse(self, name: str, arguments: Sequence[str]) -> Any:
        """Returns the options for the words after the command's name. It may print the help or an error, and exit."""

    def load(self) -> Callable[[Any], None]:
        """Imports and returns the function that runs the command with those options."""


class TrainerCommand(NamedTuple):
    """A command that builds a Trainer from `--config` and flags.

    Attributes:
        subcommand: The subcommand of `LightningCLI` whose options it takes.
        action: The method of `lightning_cli.BilevelCLI` that runs it.
    """

    summary: str
    subcommand: str
    action: str

    def parse(self, name: str, arguments: Sequence[str]) -> tuple[str, Sequence[str]]:
        if list(arguments) in (["-h"], ["--help"]):
            print(usage.help_without_config(usage.heading(name, self.summary)))
            raise SystemExit(0)
        return name, arguments

    def load(self) -> Callable[[tuple[str, Sequence[str]]], None]:
        from .lightning_cli import main

        return lambda words: main(*words, summary=self.summary, subcommand=self.subcommand, action=self.action)


class ModuleCommand(NamedTuple):
    """A command that parses its own options.

    Attributes:
        module: The module in this package whose `main(arguments)` runs it.
    """

    summary: str
    module: str

    def parse(self, name: str, arguments: Sequence[str]) -> Sequence[str]:
        return arguments

    def load(self) -> Callable[[Sequence[str]], None]:
        return importlib.import_module(f".{self.module}", __package__).main


_BUILT_IN: dict[str, Command] = {
    "fit": TrainerCommand("train or resume, then test the best weights", "fit", "train"),
    "validate": TrainerCommand("score a checkpoint on the validation data", "validate", "evaluate"),
    "test": TrainerCommand("score a checkpoint on the test data", "test", "evaluate"),
    "prepare": TrainerCommand("download and decode a config's data, without training", "fit", "prepare"),
    "check": TrainerCommand(
        "compare a config's derivatives with finite differences, and its devices and workers", "fit", "check"
    ),
    "compare": ModuleCommand("run several solvers on one problem, at one budget", "compare"),
    "report": ModuleCommand("compare run folders in a figure, and in tables for a paper", "report"),
    "merge": ModuleCommand("turn a checkpoint into one ordinary file that stands alone", "merge"),
}


def find_command(name: str) -> Command:
    """Returns the built-in or registered command of this name. A package cannot replace a built-in one."""
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    if (entry := command_entries().get(name)) is None:
        raise BilevelError(f"There is no command {name!r}. `bilevel-lightning --help` lists them.")
    try:
        return entry.load()
    except (ImportError, AttributeError) as error:
        raise BilevelError(
            f"The command {name!r} is registered as {entry.value}, which cannot be imported: {error}. "
            "Install its package again, or uninstall it."
        ) from None


def all_commands() -> dict[str, Command]:
    """Returns the built-in commands, followed by the registered ones."""
    return {name: find_command(name) for name in [*_BUILT_IN, *command_entries()]}
