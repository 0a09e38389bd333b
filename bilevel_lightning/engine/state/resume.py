"""The conversion of a run's state to a checkpoint's "training" entry and back, for any number of shards."""

from collections.abc import Callable
from typing import Any, Protocol, runtime_checkable

from torch import nn

from ...core.errors import BilevelError
from ...core.solvers.base import Solver
from ...core.solvers.baseline import BaselineSolver
from ...parallel.sharding.checkpointing import packed, unpacked
from ...parallel.sharding.local_shards import ShardLayout
from ...parallel.sharding.network import Shards
from ..variables import Groups, trainable_names
from .run_state import RunState

Entry = dict[str, Any]


@runtime_checkable
class _Periodic(Protocol):
    """A solver that takes a large batch once in every `period` steps."""

    period: int


def training_entry(state: RunState, solver: Solver, groups: Groups, shards: Shards | None) -> Entry:
    """Returns the entry from which `load_training_entry` restores the state."""
    entry = {"layout": _layout(solver, groups)} | state.state_dict()
    return _resharded(entry, packed, solver, groups, shards)


def restore_freezing(layers: nn.Module, entry: Entry) -> None:
    """Repeats the freezing and unfreezing that the run did, provided that `layers` are as they were at its start."""
    first, last = entry.get("trainable", (None, None))
    if trainable_names(layers) == first:
        trained = set(last)
        for name, parameter in layers.named_parameters():
            parameter.requires_grad_(name in trained)


def require_resumable(entry: Entry, stored_solver: str, solver: Solver, groups: Groups, trainable: list[str]) -> None:
    """Raises unless this solver and these parameters can go on from the entry.

    Args:
        entry: The checkpoint's "training" entry.
        stored_solver: The class name of the solver that wrote the entry.
        solver: The solver that is to resume.
        groups: The parameters that it trains.
        trainable: The names of the trainable parameters.
    """
    solver_name = type(solver).__name__
    # The baselines' states have the same fields with different meanings.
    if not entry["solver"].keys() <= vars(solver.State()).keys() or (
        isinstance(solver, BaselineSolver) and stored_solver != solver_name
    ):
        raise BilevelError(
            f"The checkpoint has the solver {stored_solver}, and this module has {solver_name}. Resume with the same "
            "solver, or load only its `state_dict` and start a new run."
        )
    stored = {"lower_steps": 1} | entry["layout"]
    for name, value in _layout(solver, groups).items():
        if stored[name] != value:
            raise BilevelError(
                f"The checkpoint has {name} {stored[name]}, and this module has {value}. "
                "Resume with the same setting, or load only its `state_dict` and start a new run."
            )
    if "trainable" in entry and (changed := sorted(set(entry["trainable"][1]) ^ set(trainable))):
        raise BilevelError(
            f"`{changed[0]}` is frozen in only one of the checkpoint and this module. Make it the same in both."
        )


def load_training_entry(
    state: RunState, entry: Entry, solver: Solver, groups: Groups, shards: Shards | None, trainable: list[str]
) -> None:
    """Loads the entry into `state`. An entry that names no trainable parameters gets those in `trainable`."""
    entry = {"trainable": (trainable, trainable)} | entry
    state.load_state_dict(_resharded(entry, unpacked, solver, groups, shards), solver.State)


def _layout(solver: Solver, groups: Groups) -> Entry:
    """Returns the settings that give the solver's state its meaning, and that therefore must not change."""
    return {
        "period": solver.period if isinstance(solver, _Periodic) else 1,
        "lower_steps": solver.lower_steps,
        "mirror": type(solver.mirror).__name__ if solver.mirror else "RMSProp",
        "lower_mirror": type(solver.lower_mirror).__name__ if solver.lower_mirror else None,
        "trainable variables": [sum(parameter.numel() for parameter in group) for group in groups],
    }


def _resharded(
    entry: Entry,
    convert: Callable[[Entry, Solver, ShardLayout, int], Entry],
    solver: Solver,
    groups: Groups,
    shards: Shards | None,
) -> Entry:
    if shards is None:
        return entry
    return convert(entry, solver, ShardLayout(groups[-1], shards.mesh), len(groups) - 1)
