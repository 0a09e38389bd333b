"""Bilevel optimization and meta-learning on PyTorch Lightning, with AdaPAG and AdaVSPAG.

The public names are imported on first use. The core therefore runs without importing Lightning, and the command can
block a scheduler's signal before the slow imports.
"""

import importlib
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .runtime.installation import require_torch

if TYPE_CHECKING:
    from .api import *  # noqa: F403
    from .core.api import *  # noqa: F403

_API_MODULES = ("core.api", "api")
_PACKAGE_FOLDER = Path(__file__).parent


def __getattr__(name: str) -> Any:
    if name == "__all__":
        return __dir__()
    # Python also asks here for each submodule, before it imports that.
    if not name.startswith("_") and name != "api" and not (_PACKAGE_FOLDER / name).is_dir():
        require_torch()
        for module in _API_MODULES:
            api = importlib.import_module(f".{module}", __name__)
            if name in api.__all__:
                return globals().setdefault(name, getattr(api, name))
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    require_torch()
    apis = [importlib.import_module(f".{module}", __name__) for module in _API_MODULES]
    return [name for api in apis for name in api.__all__]
