"""The `bilevel-lightning` command."""

from .dispatch import run

__all__ = ["run"]
