"""Logs a test to its run in W&B, under the name of its protocol, with tables of its episodes and classes."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from lightning.pytorch.utilities import rank_zero_warn

from ...episodic.outcomes import Row
from ...storage.text import read_text
from ..folder import RunFolder
from ..results.stored import command_config_of
from ..results.tested import Tested
from ..settings import setting
from .wandb_labels import stored_run


def entries_of(wandb: Any, tests: Sequence[Tested]) -> dict[str, Any]:
    """Returns the scores and the tables of these tests, by their keys in W&B."""
    entries: dict[str, Any] = {}
    for name, result, outcome in tests:
        tables = {"by_episode": outcome.episode_rows, "by_class": outcome.class_rows}
        tables["worst_episodes"] = [*outcome.mistakes()]
        own = result.scores | {title: _table(wandb, rows) for title, rows in tables.items() if rows}
        entries |= {f"test/{name}/{key}": value for key, value in own.items()}
    return entries


def _table(wandb: Any, rows: Sequence[Row]) -> Any:
    cells = [[wandb.Image(cell) if isinstance(cell, np.ndarray) else cell for cell in row.values()] for row in rows]
    return wandb.Table(list(rows[0]), cells)


def log_later_test(folder: RunFolder, step: int, scores: dict[str, float], tests: Sequence[Tested]) -> None:
    """Resumes a finished run in W&B, if it has been there, and logs these scores and tests. A failure only warns.

    A run that was offline stays so, unless `WANDB_MODE` says otherwise.
    """
    if not (folder.wandb_id.exists() and (scores or tests)):
        return
    import wandb  # slow to import, and most runs do not use it

    arguments: dict[str, Any] = stored_run(folder) or _from_config(folder)
    arguments["mode"] = os.environ.get("WANDB_MODE") or arguments.get("mode")
    try:
        logged = scores | entries_of(wandb, tests)
        with wandb.init(id=read_text(folder.wandb_id).strip(), resume="allow", dir=folder.path, **arguments) as run:
            run.log(logged | {"trainer/global_step": step})
    except Exception as error:
        rank_zero_warn(f"The test is not in W&B, which failed: {error}")


def _from_config(folder: RunFolder) -> dict[str, Any]:
    """Returns where the run is in W&B, for a folder of an earlier release, which does not record that."""
    loggers = setting(command_config_of(folder), "trainer.logger")
    logger: Any = next(
        (own for own in (loggers if isinstance(loggers, list) else [loggers]) if "WandbLogger" in str(own)), {}
    )
    given = (logger.get("init_args") or {}) | (logger.get("dict_kwargs") or {})
    was_online = any(folder.path.glob("wandb/run-*"))
    arguments = {key: given[key] for key in ("project", "entity", "name", "group", "job_type") if given.get(key)}
    return {"name": folder.path.resolve().name, "mode": "online" if was_online else "offline"} | arguments
