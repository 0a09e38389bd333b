"""Problems, backbones and data sets, built on the public names of `bilevel_lightning`.

The classes are imported when the first of them is used. The command can therefore read the options of `predict` and
`tune` without importing torch.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    # Every public name is a class. Python also asks here for each submodule, before it imports that.
    if name == "__all__" or name[:1].isupper():
        api = importlib.import_module(".api", __name__)
        if name == "__all__" or name in api.__all__:
            return globals().setdefault(name, getattr(api, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__getattr__("__all__"))
