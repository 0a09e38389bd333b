"""The torchmetrics objects that losses update. Only the passes that count may leave a trace in them."""

import copy
import warnings
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from ..core.errors import BilevelError

States = dict[Any, dict[str, Any]]


def saved_states(metrics: Iterable[Any]) -> States:
    """The objects go on with copies, since an update works in place."""
    states: States = {}
    for metric in metrics:
        states[metric] = {name: getattr(metric, name) for name in (*metric._defaults, "_update_count")}
        _put(metric, states[metric])
    return states


def restore_states(states: States) -> None:
    for metric, state in states.items():
        _put(metric, state)


def updated_since(states: States) -> States:
    return {metric: state for metric, state in states.items() if metric._update_count != state["_update_count"]}


def _put(metric: Any, state: dict[str, Any]) -> None:
    with torch.inference_mode(False):
        for name, value in state.items():
            setattr(metric, name, value.clone() if isinstance(value, Tensor) else copy.copy(value))
    metric._computed = None


def computed(metric: Any, name: str) -> float:
    """Over all workers, so a collective call."""
    with warnings.catch_warnings(action="ignore"):  # that this worker had no sample
        value = metric.compute()
    if not isinstance(value, Tensor) or value.numel() != 1:
        raise BilevelError(
            f"The metric that is logged as {name!r} gives more than one number. Log each by its own name."
        )
    return float(value)
