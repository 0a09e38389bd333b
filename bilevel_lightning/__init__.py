"""Bilevel optimization and meta-learning on PyTorch Lightning, with AdaPAG and AdaVSPAG.

Names load on first use. So the core runs without importing Lightning, and the command can catch a
scheduler's signal before the slow imports.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .runtime.installation import require_torch

if TYPE_CHECKING:
    from .api import *  # noqa: F403
    from .core.api import *  # noqa: F403

_LISTS = ("core.api", "api")
_HOME = Path(__file__).parent


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return __dir__()
    if not name.startswith("_") and name != "api" and not (_HOME / name).is_dir():  # a part is imported, not looked up
        require_torch()
        for layer in _LISTS:
            api = importlib.import_module(f".{layer}", __name__)
            if name in api.__all__:
                return globals().setdefault(name, getattr(api, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    require_torch()
    apis = [importlib.import_module(f".{layer}", __name__) for layer in _LISTS]
    return [name for api in apis for name in api.__all__]
