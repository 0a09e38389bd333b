"""Where a run goes on from, or whether it is finished."""

import textwrap
from pathlib import Path
from typing import Any

from lightning import Trainer
from lightning.pytorch.utilities import rank_zero_warn

from ..core.errors import BilevelError
from ..parallel.initialization import fill
from ..runtime.precision import has_bfloat16
from ..storage.checkpoint_format import KEY
from ..storage.checkpoints import open_checkpoint, read_checkpoint
from ..training.module import SolverModule
from ..training.progress import budget_of
from ..training.record import config_of
from ..training.requirements import wants_shards
from .experiment import has_larger_budget, require_same_experiment
from .folder import RunFolder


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
    elif found and (budget := found[1].get("callbacks", {}).get("Keeper", {}).get("budget")):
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
