"""The `bilevel-lightning` command."""

from .command import run

__all__ = ["run"]
