"""Resuming a run: finding its checkpoint, and checking that the config and the data are still those of that run."""

import json
import math
import shlex
import textwrap
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

from lightning import Trainer
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import nn

from ..core.errors import BilevelError
from ..engine.state.fingerprints import frozen_fingerprint, settings_fingerprint, settings_of
from ..engine.state.folder_store import first_format_data_state, stored_key
from ..episodic.module import EpisodicModule
from ..parallel.initialization import fill
from ..runtime.precision import has_bfloat16
from ..storage.checkpoint_format import FORMAT, KEY, CheckpointDict, ConfigDict, command_config
from ..storage.checkpoints import open_checkpoint, read_checkpoint
from ..storage.descriptions import class_name, described, is_description
from ..storage.origins import origins_of, stored_origins
from ..training.data import StepData, data_state
from ..training.module import SolverModule
from ..training.progress import budget_of
from ..training.record import config_of
from ..training.requirements import wants_shards
from .checkpointing.callback import STATE_KEY
from .folder import RunFolder
from .settings import IGNORED_KEYS, differences, setting

_COMPARED_KEYS: tuple[str, ...] = ("seed_everything", "model", "data", "run.monitor", "run.mode")
_COMPARED_KEYS += ("trainer.precision", "trainer.accumulate_grad_batches")
_BUDGETS = ("max_steps", "max_epochs", "max_time")


def _budget(config: ConfigDict, name: str) -> float:
    value = setting(config, f"trainer.{name}")
    if value is None or value == -1:
        return math.inf
    if isinstance(value, str):  # DD:HH:MM:SS
        return sum(int(part) * unit for part, unit in zip(value.split(":"), (86400, 3600, 60, 1), strict=True))
    return value


def changes_between(old: ConfigDict, new: ConfigDict, commits: Collection[str] = ()) -> list[str]:
    """Returns a line for each change that makes the new config another experiment. A smaller budget is one.

    A `revision` may change to one of `commits`, which are those that the old config has loaded.
    """
    changes = [
        change for key in _COMPARED_KEYS for change in differences(key, setting(old, key), setting(new, key), commits)
    ]
    for name in _BUDGETS:
        if _budget(new, name) < _budget(old, name):
            changes += differences(f"trainer.{name}", old["trainer"].get(name), new["trainer"].get(name))
    return [*map(str, changes)]


def _as_config(value: Any) -> Any:
    """Returns the description of a method or a solver in the form in which a config has it."""
    if is_description(value):
        arguments = _as_config(value.get("arguments", ((), {})))
        # A method's description has only the arguments that were given, so they are compared as a whole.
        init_args = {"arguments": arguments} if "settings" in value else arguments[1]
        return {"class_path": class_name(value), "init_args": init_args}
    if isinstance(value, dict):
        return {key: _as_config(part) for key, part in value.items()}
    return [*map(_as_config, value)] if isinstance(value, list | tuple) else value


def _changed_parts(checkpoint: CheckpointDict, model: SolverModule) -> list[str]:
    """Returns a line for each change of the solver or the method, for a run from Python, which has no config."""
    parts: dict[str, object] = {"solver": model.solver}
    if isinstance(model, EpisodicModule):
        parts |= {"method": model.method, "transductive": model.transductive}
    changes = differences("model", _as_config(checkpoint[KEY].get("parts", {})), _as_config(described(parts)))
    return [*map(str, changes)]


def _another_experiment(folder: RunFolder, stored: ConfigDict, changes: list[str]) -> BilevelError:
    """Returns the error for these changes, with the command that resumes the stored run if there is one."""
    message = (
        f"{folder.path} holds another experiment:\n- " + "\n- ".join(changes) + "\nUndo the change to go on with "
        "it, or set another `--trainer.default_root_dir` to start a new one."
    )
    config = folder.read_config() or {}
    model = config.get("model")
    if not (isinstance(model, dict) and "class_path" in model) or changes_between(stored, config):
        return BilevelError(message)
    command = ["bilevel-lightning", "fit", "--config", str(folder.config)]
    named_folder = setting(config, "trainer.default_root_dir")
    if named_folder is None or RunFolder(str(named_folder)).path.resolve() != folder.path.resolve():  # It was moved.
        command += ["--trainer.default_root_dir", str(folder.path)]
    return BilevelError(
        f"{message}\nIf the change came with an upgrade, go on with the run's own settings:\n{shlex.join(command)}"
    )


def require_same_model(folder: RunFolder, model: type | None) -> None:
    """Raises if the folder holds a run of another class of model, as after an upgrade has given its config another.

    The command calls it before it parses the flags, since those of the stored model may not suit the new one.
    """
    has_run = any(path.exists() for path in (folder.last, folder.results)) or first_format_data_state(folder.states)
    stored = (folder.read_config() if has_run else None) or {}
    section = stored.get("model")
    name = str(section.get("class_path", "")).rpartition(".")[2] if isinstance(section, dict) else ""
    if model is not None and name and name != model.__name__:
        raise _another_experiment(folder, stored, [f"`model` was {name} and is now {model.__name__}"])


def has_larger_budget(old: ConfigDict, new: ConfigDict) -> bool:
    """Returns whether the new config allows more steps, epochs or time than the old one."""
    return any(_budget(new, name) > _budget(old, name) for name in _BUDGETS)


class ResumePoint(NamedTuple):
    """What a run folder says of the next start. All fields are None for a new run.

    Attributes:
        path: The checkpoint from which training resumes.
        checkpoint: That checkpoint, or one of the finished run, against which the data is checked.
        results: The final results, if the run is finished and the budget is no larger.
    """

    path: Path | None = None
    checkpoint: CheckpointDict | None = None
    results: dict[str, float] | None = None


def find_resume_point(
    folder: RunFolder, trainer: Trainer, model: SolverModule, ckpt_path: str | Path | None
) -> ResumePoint:
    """Returns where the run resumes, and raises if the folder holds another experiment. It writes nothing."""
    verify = not wants_shards(trainer)  # Sharded workers verify the checksums together when they load.
    results = folder.read_results()
    path, checkpoint = folder.newest_checkpoint(verify=verify) or (None, None)
    if ckpt_path is not None:
        given = Path(ckpt_path).expanduser()
        if path is None or given.resolve().parent == folder.path.resolve():
            path, checkpoint = given, open_checkpoint(given, verify=verify)
        else:
            rank_zero_warn(f"{folder.path} has a checkpoint of its own, which is used in place of {given}.")
    if checkpoint is None and results is None and (state := first_format_data_state(folder.states)):
        checkpoint = {KEY: {"format": FORMAT, "config": folder.read_config()}, "data": state}  # It holds no weights.
    stored = checkpoint[KEY]["config"] if checkpoint else folder.read_config() if results else None
    config, origins = config_of(model), stored_origins(checkpoint) if checkpoint else {}
    if stored and config:
        was_bfloat16 = stored.get("trainer", {}).get("precision") == "bf16-mixed"
        if was_bfloat16 and not has_bfloat16(trainer.strategy.root_device):  # Then another precision is allowed.
            comparable = stored | {"trainer": stored["trainer"] | {"precision": trainer.precision}}
        else:
            comparable = stored
        if changes := changes_between(
            comparable, config, {origin.commit for origin in origins.values() if origin.commit}
        ):
            raise _another_experiment(RunFolder(path.parent) if path else folder, stored, changes)
    for layer, origin in origins_of(model).items():
        origin.require_same(origins.get(layer, origin))
    if results is None:
        return ResumePoint(path, checkpoint)
    if stored and model.run_record.config:
        longer = has_larger_budget(folder.read_config() or stored, model.run_record.config)
    elif checkpoint and (budget := checkpoint.get("callbacks", {}).get(STATE_KEY, {}).get("budget")):
        longer = has_larger_budget({"trainer": budget}, {"trainer": budget_of(trainer)})
    else:
        longer = trainer.max_steps > results["progress/steps"]
    is_from_python = not (model.run_record.config or (checkpoint and command_config(checkpoint)))
    if not longer and checkpoint and is_from_python and (changes := _changed_parts(checkpoint, model)):
        raise _another_experiment(folder, {}, changes)
    if longer and path is None:
        raise BilevelError(f"{folder.path} is finished, and has no checkpoint to go on from. Use another folder.")
    if path is not None:
        return ResumePoint(path, checkpoint) if longer else ResumePoint(None, checkpoint, results)
    if folder.best.exists():
        return ResumePoint(None, open_checkpoint(folder.best, verify=False), results)
    # No checkpoint holds the data's fingerprint, so only the data's path can be compared.
    roots = [((settings or {}).get("data") or {}).get("init_args", {}).get("root") for settings in (stored, config)]
    if roots[0] != roots[1]:
        raise BilevelError(f"{folder.path} is finished, on the data in {roots[0]}. Use another folder.")
    return ResumePoint(results=results)


def checkpoint_of_run(folder: RunFolder, ckpt_path: str | Path | None, *, trains: bool) -> CheckpointDict | None:
    """Returns a checkpoint of the run that a command resumes or evaluates, or `None` if none can be opened.

    A checkpoint that cannot be opened is reported later, when it is loaded. A run that was killed in its first step has
    only its stored states, and gets a checkpoint that holds nothing but the origins of its models.
    """
    given = [Path(ckpt_path)] if ckpt_path else []
    for path in (folder.last, folder.previous, *given, folder.best) if trains else given or [folder.best]:
        with suppress(BilevelError):
            return open_checkpoint(path, verify=False)
    key = stored_key(folder.states) if trains else None
    return {KEY: {"format": FORMAT, "origins": json.loads(key)["origins"]}} if key else None


def states_key(trainer: Trainer, model: SolverModule, data: StepData) -> Callable[[], str]:
    """Returns a function that identifies the network and the data, for which a long step stores its states.

    The settings are read now, since attributes may count things during the run. The tensors are read at each call,
    since a checkpoint or a step may change them.
    """
    settings = trainer.precision, settings_fingerprint(model), data.state_dict(), settings_of(data, IGNORED_KEYS)
    origins = {layer: asdict(origin) for layer, origin in origins_of(model).items()}
    first_format = first_format_data_state(RunFolder(trainer.default_root_dir).states)
    fixed = {"origins": origins, "settings": repr(settings), "first_format": first_format}
    return lambda: json.dumps(fixed | {"tensors": frozen_fingerprint(model)})


def load_best(folder: RunFolder, trainer: Trainer, model: SolverModule) -> None:
    """Gives the module the best weights of its finished run, or warns if that is not possible."""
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
    load_weights(model, weights, f"{folder.path} is the finished run of another model", "Use another folder.")


def load_weights(model: nn.Module, weights: dict[str, Any], symptom: str, remedy: str, *, assign: bool = False) -> None:
    """Loads a state dict. If it does not fit, raises a `BilevelError` of the symptom, torch's cause and the remedy."""
    try:
        model.load_state_dict(weights, assign=assign)
    except RuntimeError as error:
        raise BilevelError(f"{symptom} ({textwrap.shorten(str(error), 300)}). {remedy}") from None


def set_up_data(
    trainer: Trainer, model: SolverModule, data: StepData, stage: str, checkpoint: CheckpointDict | None = None
) -> list[str]:
    """Prepares and sets up the data as the checkpoint's run did, and returns the lines that describe it.

    This runs before the other workers start. If the data has changed, training raises and evaluation warns.
    """
    state, training = data_state(checkpoint), stage == "fit"
    model.run_record.data_state = state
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


def log_setup(precision: str, data_description: list[str]) -> None:
    """Logs the description of the data and the precision on rank 0."""
    rank_zero_info("\n".join([*data_description, f"The precision is {precision}."]))
