"""Where a run goes on from, or whether it is finished.

Which changes of a config leave it the same experiment.

Reading the data before any worker starts, as the checkpoint in hand has read it.
"""

import math
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn

from ..core.errors import BilevelError
from ..parallel.initialization import fill
from ..runtime.precision import has_bfloat16, precision_name
from ..storage.checkpoint_format import KEY, CheckpointDict, ConfigDict
from ..storage.checkpoints import open_checkpoint, read_checkpoint
from ..training.data import StepData
from ..training.module import SolverModule
from ..training.progress import budget_of
from ..training.record import config_of
from ..training.requirements import wants_shards
from .checkpointing.callback import STATE_KEY
from .folder import RunFolder

# These say where things are and how they are computed. The data's own fingerprint guards `root`.
_FREE = {"root", "download", "url", "cache_dir", "num_workers", "micro_batch", "products", "trunk_gigabytes"}
_FREE_PATHS = (".projection.tf32", ".lora.merge", ".solver.on_disk", ".image.decoding")  # a checkpoint keeps its own
_COMPARED: tuple[str, ...] = ("seed_everything", "model", "data", "run.monitor", "run.mode")
_COMPARED += ("trainer.precision", "trainer.accumulate_grad_batches")
_BUDGETS = ("max_steps", "max_epochs", "max_time")


def _setting(config: Any, key: str) -> Any:
    for name in key.split("."):
        config = (config or {}).get(name)
    if key == "trainer.accumulate_grad_batches":
        return config or 1
    return precision_name(config) if key == "trainer.precision" else config


def _differences(name: str, old: object, new: object) -> Iterator[str]:
    if not (isinstance(old, dict) and isinstance(new, dict)):
        if old != new:
            yield f"`{name}` was {old!r} and is now {new!r}"
    elif old.get("class_path") != new.get("class_path"):
        yield f"`{name}` was {old.get('class_path')} and is now {new.get('class_path')}"
    else:
        # An argument that only one side knows came with another version. Free-form options have none such.
        free_form = name.endswith(("options", "dict_kwargs", ".weights"))
        for key in old | new if free_form else [key for key in old if key in new]:
            if free_form or not (key in _FREE or f"{name}.{key}".endswith(_FREE_PATHS)):
                yield from _differences(name if key == "init_args" else f"{name}.{key}", old.get(key), new.get(key))


def _budget(config: ConfigDict, name: str) -> float:
    value = _setting(config, f"trainer.{name}")
    if value is None or value == -1:
        return math.inf
    if isinstance(value, str):  # DD:HH:MM:SS
        return sum(int(part) * unit for part, unit in zip(value.split(":"), (86400, 3600, 60, 1), strict=True))
    return value


def changes_between(old: ConfigDict, new: ConfigDict) -> list[str]:
    changes = [line for key in _COMPARED for line in _differences(key, _setting(old, key), _setting(new, key))]
    for name in _BUDGETS:
        if _budget(new, name) < _budget(old, name):
            changes += _differences(f"trainer.{name}", old["trainer"].get(name), new["trainer"].get(name))
    return changes


def same_keys(old: object, new: object) -> bool:
    """Configs of two versions have not, and `changes_between` passes over what only one of them knows."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return True
    return old.keys() == new.keys() and all(same_keys(old[key], new[key]) for key in old.keys() - {"trainer"})


def require_same_experiment(old: ConfigDict, new: ConfigDict, place: object) -> None:
    if changes := changes_between(old, new):
        raise BilevelError(
            f"{place} holds another experiment:\n- " + "\n- ".join(changes) + "\nUndo the change to go on with "
            "it, or set another `--trainer.default_root_dir` to start a new one."
        )


def has_larger_budget(old: ConfigDict, new: ConfigDict) -> bool:
    return any(_budget(new, name) > _budget(old, name) for name in _BUDGETS)


def starting_point(
    folder: RunFolder, trainer: Trainer, model: SolverModule, ckpt_path: str | Path | None
) -> tuple[Path | None, dict[str, Any] | None, dict[str, float] | None]:
    """The path to go on from, the run's checkpoint, and the results if nothing is left to do. It writes nothing."""
    verify = not wants_shards(trainer)  # its workers share that work when they load
    results, found = folder.read_results(), folder.newest_checkpoint(verify=verify)
    if ckpt_path is not None:
        given = Path(ckpt_path).expanduser()
        if found is None or given.resolve().parent == folder.path.resolve():
            found = given, open_checkpoint(given, verify=verify)
        else:
            rank_zero_warn(f"{folder.path} has a checkpoint of its own, which is used in place of {given}.")
    stored = found[1][KEY]["config"] if found else folder.read_config() if results else None
    config = config_of(model)
    if stored and config:
        if stored.get("trainer", {}).get("precision") == "bf16-mixed" and not has_bfloat16(
            trainer.strategy.root_device
        ):
            stored = stored | {
                "trainer": stored["trainer"] | {"precision": trainer.precision}
            }  # it may go on in another
        require_same_experiment(stored, config, found[0].parent if found else folder.path)
    if results is None:
        return (*found, None) if found else (None, None, None)
    if stored and model.run_record.config:
        longer = has_larger_budget(folder.read_config() or stored, model.run_record.config)
    elif found and (budget := found[1].get("callbacks", {}).get(STATE_KEY, {}).get("budget")):
        longer = has_larger_budget({"trainer": budget}, {"trainer": budget_of(trainer)})
    else:
        longer = trainer.max_steps > results["progress/steps"]
    if longer and found is None:
        raise BilevelError(f"{folder.path} is finished, and has no checkpoint to go on from. Use another folder.")
    if found is not None:
        return (*found, None) if longer else (None, found[1], results)
    if folder.best.exists():
        return None, open_checkpoint(folder.best, verify=False), results
    roots = [((settings or {}).get("data") or {}).get("init_args", {}).get("root") for settings in (stored, config)]
    if roots[0] != roots[1]:
        raise BilevelError(f"{folder.path} is finished, on the data in {roots[0]}. Use another folder.")
    return None, None, results


def load_best(folder: RunFolder, trainer: Trainer, model: SolverModule) -> None:
    """Makes the module what it was when its finished run ended."""
    if wants_shards(trainer) or not folder.best.exists():
        cause = "it is to be sharded" if wants_shards(trainer) else f"{folder.best} is gone"
        rank_zero_warn(
            f"The module does not get the finished run's weights, since {cause}. Load a checkpoint for them."
        )
        return
    weights = read_checkpoint(folder.best)["state_dict"]
    fill(model, model.initialize_layer)
    if trainer.precision == "64-true":
        model.double()
    try:
        model.load_state_dict(weights)
    except RuntimeError as error:
        cause = textwrap.shorten(str(error), 300)
        raise BilevelError(
            f"{folder.path} is the finished run of another model ({cause}). Use another folder."
        ) from None


def _state_in(checkpoint: CheckpointDict | None) -> dict[str, Any] | None:
    """Lightning stores it under the class's name, which may be another now."""
    entries = (checkpoint or {}).values()
    return next(
        (entry for entry in entries if isinstance(entry, dict) and {"seed", "fingerprint"} <= entry.keys()), None
    )


def prepare(
    trainer: Trainer, model: SolverModule, data: StepData, stage: str, checkpoint: CheckpointDict | None = None
) -> list[str]:
    """Gives the data's description. Training refuses data that has changed, and scoring warns of it."""
    state, training = _state_in(checkpoint), stage == "fit"
    data.expect(trainer)
    data.prepare_for(model)
    if state:
        data.follow(state, training=training)
    data.prepare_data()
    if state and not training:
        data.keep_split(state)
    data.setup(stage)
    if state and training:
        data.require_same(state)
    elif state:
        data.warn_if_changed(state)
    return data.describe()


def announce(trainer: Trainer, lines: list[str]) -> None:
    rank_zero_info("\n".join([*lines, f"The precision is {trainer.precision}."]))
