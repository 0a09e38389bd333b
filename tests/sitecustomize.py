"""Halves the start of each process that a test launches, whose path begins with this folder.

Lightning needs one class of torchmetrics, whose own `__init__` imports transformers, SciPy and torchvision.
"""

import gc
import importlib.metadata
import importlib.util
import logging
import sys


def _on_demand(name):
    if name == "Metric":
        return importlib.import_module("torchmetrics.utilities.checks").Metric  # in the order of its own imports
    if name == "__version__":
        return importlib.metadata.version("torchmetrics")
    raise AttributeError(name)


gc.set_threshold(200_000)
if spec := importlib.util.find_spec("torchmetrics"):
    sys.modules["torchmetrics"] = package = importlib.util.module_from_spec(spec)
    package.__getattr__, package._logger = _on_demand, logging.getLogger("torchmetrics")
