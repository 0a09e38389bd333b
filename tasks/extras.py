"""Imports of the libraries that only an extra installs."""

import importlib
from typing import Any

import bilevel_lightning as bl


def imported(module: str, extra: str = "pretrained") -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise bl.BilevelError(
            f"This needs the `{extra}` extra ({error}). Run `pip install '.[{extra}]'` in the project."
        ) from None


def first_line(error: BaseException) -> str:
    return str(error).strip().partition("\n")[0][:200].rstrip(".") or type(error).__name__
