"""A module's own entry in a checkpoint."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from lightning.fabric.utilities.cloud_io import _load

from ..core.errors import BilevelError
from ..core.solvers.contract import Solver
from ..core.solvers.rival import Rival
from ..engine.variables import trainable_names
from ..parallel.sharding.pieces import Layout
from ..parallel.sharding.state import packed, unpacked
from ..storage.checkpoint_format import FORMAT, command_config, own_entry
from ..storage.checkpoints import merge_checkpoint, open_checkpoint
from ..storage.descriptions import class_name, described
from .record import config_of
from .stepping import follow_freezing

if TYPE_CHECKING:
    from .module import SolverModule


def _layout(module: "SolverModule") -> dict[str, Any]:
    """The settings that give the solver's state its meaning."""
    solver = module.solver
    return {
        "period": getattr(solver, "period", 1),
        "lower_steps": solver.lower_steps,
        "mirror": type(solver.mirror).__name__ if solver.mirror else "RMSProp",
        "lower_mirror": type(solver.lower_mirror).__name__ if solver.lower_mirror else None,
        "trainable variables": [sum(p.numel() for p in group) for group in module._bl_groups()],
    }


def entry_of(module: "SolverModule", *, training: bool) -> dict[str, Any]:
    entry: dict[str, Any] = {"format": FORMAT, "config": config_of(module), "parts": described(module._bl_parts())}
    record = module.run_record
    if training:
        follow_freezing(module)
        entry["training"] = {
            "layout": _layout(module),
            "solver": dict(vars(record.solver_state)),
            "diagnostics": record.diagnostics.state_dict(),
            "time": record.tally.get("time", 0.0),
            "last_iterate": record.last_iterate,
            "trainable": (record.first_trainable, record.trainable),
        }
        entry["training"] = _resharded(module, entry["training"], packed)
    return entry


def _resharded(module: "SolverModule", training: dict[str, Any], convert: Callable[..., Any]) -> dict[str, Any]:
    if module._bl_shards is None:
        return training
    groups = module._bl_groups()
    return convert(training, module.solver, Layout(groups[-1], module._bl_shards.mesh), len(groups) - 1)


def resume(module: "SolverModule", checkpoint: dict[str, Any]) -> None:
    training, record = own_entry(checkpoint).get("training"), module.run_record
    if training is None:
        raise BilevelError("This checkpoint holds only weights. Resume from `last.ckpt`.")
    names = trainable_names(module)
    record.first_trainable, record.trainable = training.get("trainable", (names, names))
    if names == record.first_trainable:  # what the run froze or unfroze on its way
        trained = set(record.trainable)
        for name, parameter in module.named_parameters():
            parameter.requires_grad_(name in trained)
    record.stored_groups = [group for own in checkpoint["optimizer_states"] for group in own["param_groups"]]
    stored = {"lower_steps": 1} | training["layout"]
    _require_same_rule(own_entry(checkpoint).get("parts", {}).get("solver"), training["solver"], module.solver)
    for name, value in _layout(module).items():
        if stored[name] != value:
            raise BilevelError(
                f"The checkpoint has {name} {stored[name]}, and this module has {value}. "
                "Resume with the same setting, or load only its `state_dict` and start a new run."
            )
    if changed := sorted(set(record.trainable) ^ set(trainable_names(module))):
        raise BilevelError(
            f"`{changed[0]}` is frozen in only one of the checkpoint and this module. Make it the same in both."
        )
    training = _resharded(module, training, unpacked)
    record.solver_state = module.solver.State(**training["solver"])
    record.diagnostics.load_state_dict(training["diagnostics"])
    record.tally = {"time": training["time"]}
    record.last_iterate = training["last_iterate"]


def _require_same_rule(description: Any, state: dict[str, Any], solver: Solver) -> None:
    """The rivals' states have the same fields with other meanings."""
    before, now = class_name(description) or "AdaVSPAG", type(solver).__name__
    if not state.keys() <= vars(solver.State()).keys() or (isinstance(solver, Rival) and before != now):
        raise BilevelError(
            f"The checkpoint has the solver {before}, and this module has {now}. Resume with the same solver, or "
            "load only its `state_dict` and start a new run."
        )


@contextmanager
def as_file(source: Any, weights_only: bool | None) -> Iterator[tuple[Any, dict[str, Any]]]:
    """A checkpoint as something that Lightning loads, and its content."""
    if isinstance(source, str | Path) and Path(source).is_dir():
        with tempfile.TemporaryDirectory() as scratch:
            merge_checkpoint(source, file := Path(scratch, "merged.ckpt"), weights_only=True)
            yield file, open_checkpoint(file, verify=False)
        return
    place = source.tell() if hasattr(source, "tell") else None
    content = _load(source, map_location="meta", weights_only=weights_only)
    if place is not None:
        source.seek(place)
    yield source, content


def parts_in_config(checkpoint: dict[str, Any]) -> dict[str, Any] | None:
    """For a checkpoint of the command that does not describe its parts itself."""
    if (config := command_config(checkpoint)) is None:
        return None
    arguments = config["model"].get("init_args", {})
    parts = {name: arguments[name] for name in ("method", "transductive") if name in arguments}
    if isinstance(method := parts.get("method"), dict):
        home, _, name = method["class_path"].rpartition(".")
        parts["method"] = {"__class__": (home, name), "arguments": ((), method.get("init_args", {}))}
    return parts
