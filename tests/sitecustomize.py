"""Halves the start of each process that a test launches, whose path begins with this folder.

Lightning needs two classes of torchmetrics, whose own `__init__` imports transformers, SciPy and torchvision.
"""

import gc
import importlib.metadata
import importlib.util
import logging
import sys


def _on_demand(name):
    if name in ("Metric", "MetricCollection"):
        importlib.import_module("torchmetrics.utilities")  # first, as in its own order
        return getattr(importlib.import_module("torchmetrics.collections"), name)
    if name == "__version__":
        return importlib.metadata.version("torchmetrics")
    raise AttributeError(name)


gc.set_threshold(200_000)
if spec := importlib.util.find_spec("torchmetrics"):
    sys.modules["torchmetrics"] = package = importlib.util.module_from_spec(spec)
    package.__getattr__, package._logger = _on_demand, logging.getLogger("torchmetrics")
