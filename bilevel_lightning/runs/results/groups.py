"""Groups the runs that differ only in their seeds, and names each group by what sets it apart."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from ...runtime.logging import warn
from ...storage.checkpoint_format import ConfigDict
from ..folder import RunFolder, run_names
from ..settings import Change, differences, setting, short_form
from .stored import StoredResult, command_config_of, data_source, results_of

_METHOD = "model.init_args.method"
_TRAINER_KEYS: tuple[str, ...] = (
    "max_steps",
    "max_epochs",
    "max_time",
    "precision",
    "accumulate_grad_batches",
    "gradient_clip_val",
)
_TRAINER_KEYS += ("val_check_interval", "check_val_every_n_epoch", "limit_val_batches")
_COMPARED_KEYS = ("model", "data", "run.monitor", "run.mode")
_SEED_IN_NAME = re.compile(r"[-_/]?seed[-_=]?\d+", re.IGNORECASE)


@dataclass(frozen=True)
class TestedRun:
    """A finished run with its tests. `name` is its path from the common parent of all runs."""

    folder: RunFolder
    name: str
    config: ConfigDict | None
    results: list[StoredResult]

    @property
    def seed(self) -> object:
        if self.config is None:
            return next((result.seed for result in self.results if result.seed is not None), None)
        return self.config["seed_everything"], setting(self.config, "data.init_args.seed")

    @property
    def stem(self) -> str:
        """The name without the seed."""
        return _SEED_IN_NAME.sub("", self.name).strip("-_/") or self.folder.path.resolve().parent.name


@dataclass
class RunGroup:
    """The seeds of one experiment. `labels` are the settings that tell it from the other groups."""

    runs: list[TestedRun]
    labels: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        return ", ".join(dict.fromkeys(self.labels)) or self.runs[0].stem


def _changes(first: TestedRun, second: TestedRun) -> list[Change]:
    """Returns how two runs differ, apart from their seeds, with the most telling change first.

    A run from Python has no config, so its folder's name stands for its settings.
    """
    if first.config is None or second.config is None:
        is_same = (first.stem, first.config) == (second.stem, second.config)
        return [] if is_same else [Change("folder", first.stem, second.stem)]
    changes = [*_config_changes(first.config, second.config)]
    return sorted(changes, key=lambda change: (change.key != "model.method", not change.is_class))


def _config_changes(first: ConfigDict, second: ConfigDict) -> Iterator[Change]:
    yield from differences("root", data_source(first).get("root"), data_source(second).get("root"))
    for key in (*_COMPARED_KEYS, *(f"trainer.{name}" for name in _TRAINER_KEYS)):
        changes = differences(key, setting(first, key), setting(second, key))
        yield from (change for change in changes if change.key != "data.seed")
    yield from differences("callbacks", _callbacks(first), _callbacks(second))


def _callbacks(config: ConfigDict) -> str:
    """Returns the classes of the Trainer's callbacks. Their arguments may name a seed's own files."""
    given = setting(config, "trainer.callbacks") or []
    return "+".join(short_form("callback", own) for own in (given if isinstance(given, list) else [given])) or "none"


def groups_of(folders: Sequence[RunFolder]) -> list[RunGroup]:
    """Returns the groups of those runs that have been tested, in the order in which they were given."""
    groups: list[RunGroup] = []
    for folder, name in zip(folders, run_names(folders), strict=True):
        if not (results := results_of(folder)):
            continue
        run = TestedRun(folder, name, command_config_of(folder), results)
        group = next((group for group in groups if not any(_changes(other, run) for other in group.runs)), None)
        if group is None:
            method: Any = setting(run.config, _METHOD)
            groups.append(RunGroup([run], [short_form("method", method)] if isinstance(method, dict) else []))
        elif twin := next((other for other in group.runs if _is_repeat(other, run)), None):
            warn(f"{name} has the settings and the seed of {twin.name}, so the tables leave it out.")
        else:
            group.runs.append(run)
    _label(groups)
    names = [group.name for group in groups]
    for group, name in zip(groups, names, strict=True):  # Two classes may have one name.
        group.labels += [group.runs[0].name] if names.count(name) > 1 else []
    return groups


def _is_repeat(first: TestedRun, second: TestedRun) -> bool:
    """Returns whether two runs of a group are no independent samples."""
    return first.name == second.name or (first.config is not None and first.seed == second.seed)


def _label(groups: Sequence[RunGroup]) -> None:
    """Labels the groups with the most telling setting that differs, and likewise those that agree in it."""
    first = groups[0].runs[0] if groups else None
    changes = [{change.key: change for change in _changes(first, group.runs[0])} for group in groups if first]
    if not (candidates := [next(iter(own.values())) for own in changes if own]):
        return
    telling = min(candidates, key=lambda change: (change.key != "model.method", not change.is_class))
    by_label: dict[str, list[RunGroup]] = {}
    for group, own in zip(groups, changes, strict=True):
        value = own[telling.key].new if telling.key in own else telling.old
        by_label.setdefault(str(value), []).append(group)
        is_name = telling.key in ("folder", "root")
        group.labels += [str(value)] if is_name else [short_form(telling.key, value, is_class=telling.is_class)]
    for part in by_label.values() if len(by_label) > 1 else ():
        _label(part)
