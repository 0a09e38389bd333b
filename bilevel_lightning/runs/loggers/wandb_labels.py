"""The name, the group and the job type of a run in W&B, which its folder keeps for restarts and later tests."""

import json
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

from ...storage.files import atomic_write
from ..folder import RunFolder

_VARIABLES = {"name": "WANDB_NAME", "group": "WANDB_RUN_GROUP", "job_type": "WANDB_JOB_TYPE"}
_MAX_LENGTH = 128  # of a group's name in W&B


def default_labels(folder: RunFolder, description: str | None = None) -> dict[str, str]:
    """Returns arguments of `wandb.init` for those labels that W&B's environment variables do not set.

    A run that has begun keeps its labels. A new one in a group is named by its `description`, or else by its folder.
    """
    path, group = folder.path.resolve(), os.environ.get(_VARIABLES["group"]) or _group(folder.path.resolve())
    name = (description or f"{path.parent.name}/{path.name}") if group else description and path.name
    labels = {"name": name and name[:_MAX_LENGTH], "group": group, "job_type": "train"} | stored_run(folder)
    return {
        key: value for key, variable in _VARIABLES.items() if (value := labels[key]) and not os.environ.get(variable)
    }


def _group(path: Path) -> str | None:
    """Returns the name of the job array, or else that of the parent of a folder such as `seed-3`."""
    if array := os.environ.get("SLURM_ARRAY_JOB_ID"):
        return f"{os.environ.get('SLURM_JOB_NAME', 'array')}-{array}"[-_MAX_LENGTH:]
    if not re.fullmatch(r"seed[-_=]?\d+", path.name):
        return None
    parent = path.parent.relative_to(Path.cwd()) if Path.cwd() in path.parent.parents else Path(path.parent.name)
    return parent.as_posix().removeprefix("runs/")[-_MAX_LENGTH:]


def stored_run(folder: RunFolder) -> dict[str, str]:
    """Returns the arguments of `wandb.init` that the folder's run had, or none if an earlier release began it."""
    with suppress(OSError, ValueError, TypeError):
        if folder.wandb_id.exists():
            return dict(json.loads(folder.wandb_run.read_bytes()))
    return {}


def store_run(folder: RunFolder, run: Any) -> None:
    """Records where a W&B run is, and its labels."""
    arguments = {"project": run.project, "entity": run.entity, "mode": run.settings.mode}
    arguments |= {"name": run.name, "group": run.group, "job_type": run.job_type}
    with folder.guard.recording(), atomic_write(folder.wandb_run) as file:
        file.write(json.dumps({key: value for key, value in arguments.items() if value}, indent=2).encode() + b"\n")
