"""The record of a module's run, which is one attribute so that it leaves other names to the user."""

from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any

from torch import Tensor, nn

from ..core.trees import leaves
from ..engine.state.run_state import RunState
from ..runtime.training_modes import Modes
from ..storage.checkpoint_format import ConfigDict
from ..storage.descriptions import is_plain
from .progress import Budget


def _forwarded(path: str) -> Any:
    owner, _, name = path.rpartition(".")
    return property(attrgetter(path), lambda record, value: setattr(attrgetter(owner)(record), name, value))


@dataclass
class Record:
    """A module's `run_record`.

    Attributes:
        solver_state: The solver's state, which checkpoints hold.
        diagnostics: The latest diagnostics.
        results: The latest value of everything passed to `report`, in full precision.
        config: The command's settings, which checkpoints hold so that they need no other file.
        state: The engine's state, which owns the first three attributes.
        data_state: The `state_dict` of the data that it was trained on, whose split a later evaluation keeps.
        budget: The budget of the present fit, from its first step on.
        stored_groups: A checkpoint's optimizer groups, until that step.
        actual_modes: The layers' modes before the latest evaluation, if any of them acts on a change.
        in_run: Whether a `Run` is training it. Its checkpoints must load without running code.
        validates_start: Whether the sanity check is that run's whole validation of step 0.
    """

    state: RunState
    config: ConfigDict | None = None
    data_state: dict[str, Any] | None = None
    budget: Budget | None = None
    stored_groups: list[dict[str, Any]] = field(default_factory=list)
    actual_modes: Modes = field(default_factory=dict)
    in_run: bool = False
    validates_start: bool = False

    solver_state = _forwarded("state.solver")
    diagnostics = _forwarded("state.metrics.diagnostics")
    results = _forwarded("state.metrics.results")

    def progress(self) -> dict[str, float]:
        return self.state.counts()


def config_of(module: nn.Module) -> ConfigDict | None:
    """Returns the command's settings, or else the module's own `config` if that is plain data."""
    config = vars(module).get("config")
    plain = type(config) is dict and is_plain(config) and not any(isinstance(leaf, Tensor) for leaf in leaves(config))
    return vars(module)["run_record"].config or (config if plain else None)
