"""Bilevel optimization and meta-learning on PyTorch Lightning, with AdaPAG and AdaVSPAG.

Names load on first use. So the core runs without importing Lightning, and the command can catch a
scheduler's signal before the slow imports.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .core.api import *  # noqa: F403
    from .training.api import *  # noqa: F403


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return __dir__()
    if not name.startswith("_") and name not in ("core", "training", "cli"):
        for layer in ("core", "training"):
            api = importlib.import_module(f".{layer}.api", __name__)
            if name in api.__all__:
                return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    apis = [importlib.import_module(f".{layer}.api", __name__) for layer in ("core", "training")]
    return [name for api in apis for name in api.__all__]
