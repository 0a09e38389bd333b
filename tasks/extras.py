"""Importing the optional dependencies, and quoting their errors."""

import importlib
from typing import Any

import bilevel_lightning as bl


def imported(module: str, extra: str = "pretrained") -> Any:
    """Imports a module, or raises a `BilevelError` that names the extra which installs it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise bl.BilevelError(
            f"This needs the `{extra}` extra ({error}). Run `pip install '.[{extra}]'` in the project."
        ) from None


def first_line(error: BaseException) -> str:
    """Returns the first line of an error's message, shortened for quoting, or else the name of its type."""
    return str(error).strip().partition("\n")[0][:200].rstrip(".") or type(error).__name__
