"""A run's state as a checkpoint's entry, and back, on any number of shards."""

from collections.abc import Callable
from typing import Any

from torch import nn

from ...core.errors import BilevelError
from ...core.solvers.base import Solver
from ...core.solvers.baseline import BaselineSolver
from ...parallel.sharding.checkpointing import packed, unpacked
from ...parallel.sharding.local_shards import ShardLayout
from ..engine import StepEngine
from ..variables import Groups, trainable_names

Entry = dict[str, Any]


def _layout(solver: Solver, groups: Groups) -> Entry:
    """The settings that give the solver's state its meaning."""
    return {
        "period": getattr(solver, "period", 1),
        "lower_steps": solver.lower_steps,
        "mirror": type(solver.mirror).__name__ if solver.mirror else "RMSProp",
        "lower_mirror": type(solver.lower_mirror).__name__ if solver.lower_mirror else None,
        "trainable variables": [sum(parameter.numel() for parameter in group) for group in groups],
    }


def _resharded(engine: StepEngine, entry: Entry, convert: Callable[[Entry, Solver, ShardLayout, int], Entry]) -> Entry:
    if (shards := engine.placement.shards) is None:
        return entry
    groups = engine.objective.groups
    return convert(entry, engine.solver, ShardLayout(groups[-1], shards.mesh), len(groups) - 1)


def training_entry(engine: StepEngine) -> Entry:
    engine.follow_freezing()
    entry = {"layout": _layout(engine.solver, engine.objective.groups)} | engine.state.state_dict()
    return _resharded(engine, entry, packed)


def restore_freezing(layers: nn.Module, entry: Entry) -> None:
    """Freezes and unfreezes what the run did on its way, if `layers` are as they were at its start."""
    first, last = entry.get("trainable", (None, None))
    if trainable_names(layers) == first:
        trained = set(last)
        for name, parameter in layers.named_parameters():
            parameter.requires_grad_(name in trained)


def resume(engine: StepEngine, entry: Entry, solver_name: str) -> None:
    """Takes on a state that the solver of this name left, or refuses it."""
    solver, names = engine.solver, trainable_names(engine.objective.layers)
    entry, now = {"trainable": (names, names)} | entry, type(solver).__name__
    # The rivals' states have the same fields with other meanings.
    if not entry["solver"].keys() <= vars(solver.State()).keys() or (
        isinstance(solver, BaselineSolver) and solver_name != now
    ):
        raise BilevelError(
            f"The checkpoint has the solver {solver_name}, and this module has {now}. Resume with the same solver, or "
            "load only its `state_dict` and start a new run."
        )
    stored = {"lower_steps": 1} | entry["layout"]
    for name, value in _layout(solver, engine.objective.groups).items():
        if stored[name] != value:
            raise BilevelError(
                f"The checkpoint has {name} {stored[name]}, and this module has {value}. "
                "Resume with the same setting, or load only its `state_dict` and start a new run."
            )
    if changed := sorted(set(entry["trainable"][1]) ^ set(names)):
        raise BilevelError(
            f"`{changed[0]}` is frozen in only one of the checkpoint and this module. Make it the same in both."
        )
    engine.state.load_state_dict(_resharded(engine, entry, unpacked), solver.State)
