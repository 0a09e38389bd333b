"""The `bilevel-lightning` command. `commands` has the table of its subcommands."""

from .dispatch import run

__all__ = ["run"]
