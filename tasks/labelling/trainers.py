"""Another import path of `take_steps`."""

from .head import take_steps

__all__ = ["take_steps"]
