"""What a module knows of its run, in one place and so out of the way of a user's own attributes."""

from dataclasses import dataclass, field
from typing import Any

from ..core.trees import nodes_of
from ..core.vectors import Point
from ..engine.diagnostics import Diagnostics
from ..engine.notes import Notes


@dataclass
class Record:
    """A module's `run_record`.

    Attributes:
        solver_state: The solver's, which checkpoints hold.
        diagnostics: The latest diagnostics.
        results: The latest value of everything passed to `report`, in full precision.
        ballot: Numbers that callbacks want summed over the workers. All workers set the same keys.
        tally: Those sums, from the all-reduce of the last step.
        spent: The share of a budget that a callback keeps, for the schedule to follow.
        config: The command's settings, which checkpoints hold so that they need no other file.
        last_iterate: Kept here while the random one is in the parameters.
        stored_weights: What the next checkpoint holds in place of the present weights.
        notes: What the losses have logged.
        trainable: The parameters that the solver's state is for.
        first_trainable: Those that were trainable when the run began.
        stored_groups: A checkpoint's optimizer groups, until the first step.
    """

    solver_state: Any
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    results: dict[str, float] = field(default_factory=dict)
    ballot: dict[str, float] = field(default_factory=dict)
    tally: dict[str, float] = field(default_factory=dict)
    spent: float = 0.0
    config: dict[str, Any] | None = None
    last_iterate: Point | None = None
    stored_weights: dict[str, Any] | None = None
    notes: Notes = field(default_factory=Notes)
    trainable: list[str] = field(default_factory=list)
    first_trainable: list[str] = field(default_factory=list)
    stored_groups: list[dict[str, Any]] = field(default_factory=list)

    def progress(self) -> dict[str, float]:
        return self.diagnostics.progress(self.solver_state)


def config_of(module: Any) -> dict[str, Any] | None:
    """The command's settings, or else the module's own `config` where that is plain data."""
    own = vars(module).get("config")
    return module.run_record.config or (own if type(own) is dict and _is_plain(own) else None)


def _is_plain(config: dict[str, Any]) -> bool:
    keys = [list(node) for node in nodes_of(config) if type(node) is dict]
    return all(
        type(node) in (dict, list, tuple, str, int, float, bool, type(None)) for node in nodes_of([config, keys])
    )
