"""Which changes of a config leave it the same experiment."""

import math
from collections.abc import Iterator
from typing import Any

from ..core.errors import BilevelError
from ..runtime.precision import precision_name
from ..storage.checkpoint_format import ConfigDict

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
