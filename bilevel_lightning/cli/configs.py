"""Turns `--config` into the parser's arguments: bundled names, `base`, and the order of configs and flags."""

import itertools
import json
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from ..core.errors import BilevelError
from ..runs.config_files import check_size, read_file
from .plugins import bundled_configs
from .usage import KINDS

_MAX_BASES = 10
_SECTIONS = ("model", "data", "trainer", "run", "kind", "tuned")
_CLASS_LOCATIONS = {
    "model": ("model",),
    "data": ("data",),
    "method": ("model", "init_args", "method"),
    "solver": ("model", "init_args", "solver"),
}


@dataclass
class Config:
    """One config file.

    Attributes:
        settings: Its content, without the keys that say how it combines with other configs.
        kind: One of `KINDS`. A user's file need not have one.
        base: The config that applies before it.
        tuned: Its solver's settings for bundled tasks, by the task's name.
        methods: Settings that replace a bundled method's config on this task, by the method's name.
        task_defaults: Settings that change a bundled task's own, by its name. What builds on that task overrides them.
        after_task: Whether it applies right after the task, so that any other config can override it.
    """

    path: Path
    settings: dict[str, Any]
    bundled: bool
    kind: str | None
    base: "Config | None"
    tuned: dict[str, Any]
    methods: dict[str, Any]
    task_defaults: dict[str, Any]
    after_task: bool

    def chain(self) -> list["Config"]:
        """Returns its bases and then itself, in the order in which they apply."""
        return [*(self.base.chain() if self.base else []), self]

    def class_of(self, part: str) -> str | None:
        """Returns the name of the class that this file chooses for the model, the data, the method or the solver."""
        section: Any = self.settings
        for key in _CLASS_LOCATIONS[part]:
            section = section.get(key) if isinstance(section, dict) else None
        name = section.get("class_path") if isinstance(section, dict) else section
        return name.rpartition(".")[2] if isinstance(name, str) else None

    @property
    def is_task(self) -> bool:
        return self.kind == "task" or (self.kind is None and bool(self.class_of("model") and self.class_of("data")))


def load(name: str, folder: Path = Path(), depth: int = 0, *, bundled_only: bool = False) -> Config:
    """Reads a config with its bases. `name` is a file's path from `folder`, or else the name of a bundled config."""
    path = folder / Path(name).expanduser()
    if bundled := bundled_only or not os.path.isfile(path):
        if (stem := name.removesuffix(".yaml")) not in (known := bundled_configs()):
            raise BilevelError(f"There is no config {name!r}. Give a file, or one of: {', '.join(known)}.")
        path = known[stem]
    if depth > _MAX_BASES:
        raise BilevelError(f"The `base` of {path} leads back to it. Remove that line, or rename the file.")
    settings = _without_empty_sections(read_file(path))
    base, kind = settings.pop("base", None), settings.pop("kind", "task" if bundled else None)
    tuned, methods = settings.pop("tuned", {}), settings.pop("methods", None) or {}
    task_defaults, after_task = settings.pop("task_defaults", None) or {}, bool(settings.pop("after_task", False))
    if kind not in (None, *KINDS) or not all(isinstance(part, dict) for part in (tuned, methods, task_defaults)):
        raise BilevelError(
            f"In {path}, give `kind` one of {', '.join(KINDS)}, and `tuned`, `methods` and `task_defaults` named "
            "sections."
        )
    base_config = load(str(base), path.parent, depth + 1, bundled_only=bundled) if base is not None else None
    return Config(path, settings, bundled, kind, base_config, tuned, methods, task_defaults, after_task)


def _without_empty_sections(settings: dict[str, Any], sections: Sequence[str] = _SECTIONS) -> dict[str, Any]:
    """Drops the headings that have nothing under them, which YAML reads as null."""
    return {
        key: _without_empty_sections(value, ["init_args"]) if isinstance(value, dict) else value
        for key, value in settings.items()
        if value is not None or key not in sections
    }


@dataclass
class Composed:
    """A command line whose configs have been read and put in order.

    Attributes:
        parts: Each file with its settings, and the words of the flags, in the order in which they apply.
        configs: The configs in the order in which they were given.
    """

    parts: list[tuple[Path, dict[str, Any]] | str]
    configs: list[Config]

    @property
    def names(self) -> list[str]:
        """The names of the configs, without folder or suffix."""
        return [config.path.stem for config in self.configs]

    @property
    def arguments(self) -> list[str]:
        """The arguments for jsonargparse, with each file's settings inline."""
        words = ([part] if isinstance(part, str) else ["--config", as_argument(part[1])] for part in self.parts)
        return [word for group in words for word in group]


def compose(arguments: Sequence[str]) -> Composed:
    """Reads and orders the configs among the arguments.

    The task's config comes first, after its bases. The others keep their order, except that no bundled config comes
    after a flag, which it could override.
    """
    given = list(_with_configs_loaded(arguments))
    configs = [part for part in given if isinstance(part, Config)]
    if not configs:
        return Composed(list(arguments), [])
    first = max(configs, key=lambda config: (config.is_task, config.base is not None))
    others = [config for config in configs if config is not first]
    ordered = [first, *sorted(others, key=lambda config: not config.after_task)]
    _warn_of_conflicts(ordered)
    remaining = iter(ordered)
    placed = [part if isinstance(part, str) else next(remaining) for part in given]
    end = max((i + 1 for i, part in enumerate(placed) if isinstance(part, Config) and part.bundled), default=0)
    placed[:end] = sorted(placed[:end], key=lambda part: isinstance(part, str))
    task = next((link.path.stem for link in reversed(first.chain()) if link.bundled and link.is_task), None)
    methods = {name: settings for link in first.chain() for name, settings in link.methods.items()}
    defaults = {
        name: (link.path, settings)
        for config in ordered
        for link in config.chain()
        for name, settings in link.task_defaults.items()
    }
    parts: list[tuple[Path, dict[str, Any]] | str] = []
    for part in placed:
        if isinstance(part, str):
            parts.append(part)
            continue
        # A later config's bases are the task on which it would run alone, so only solvers among them apply.
        chain = part.chain()
        for link in chain if part is first else [*(link for link in chain[:-1] if link.kind == "solver"), part]:
            replaced = link.bundled and link.kind == "method" and link.path.stem in methods
            parts.append((link.path, methods[link.path.stem] if replaced else link.settings))
            if link.bundled and link.path.stem in defaults:
                parts.append(defaults[link.path.stem])
            if task in link.tuned:
                parts.append((link.path, {"model": {"init_args": {"solver": {"init_args": link.tuned[task]}}}}))
    return Composed(parts, configs)


def _with_configs_loaded(arguments: Sequence[str]) -> Iterator[Config | str]:
    remaining = iter(arguments)
    for argument in remaining:
        name = next(remaining, None) if argument in ("--config", "-c") else None
        yield argument if name is None else load(name)


def _warn_of_conflicts(configs: Sequence[Config]) -> None:
    """Warns if a bundled config replaces a class that an earlier one chose, other than a task's method or solver."""
    for part in _CLASS_LOCATIONS:
        replaceable = configs[0].is_task and part in ("method", "solver")
        choices = [config for config in configs[replaceable:] if config.class_of(part)]
        for earlier, later in itertools.pairwise(choices):
            if later.bundled and earlier.class_of(part) != later.class_of(part):
                warnings.warn(
                    f"The configs `{earlier.path.stem}` and `{later.path.stem}` conflict: one sets the {part} to "
                    f"{earlier.class_of(part)}, and the other to {later.class_of(part)}, which is used. Give only one.",
                    stacklevel=1,
                )
                return


def normalised(arguments: Sequence[str]) -> list[str]:
    """Returns the arguments in the forms that the command and jsonargparse read correctly, and refuses huge values."""
    result: list[str] = []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if (text := value if key.startswith("-") else argument).startswith(("[", "{")):
            with suppress(yaml.YAMLError):  # The parser reports invalid YAML later.
                check_size(text, "A value on the command line")
        if equals and (key in ("--config", "-c", "--ckpt_path") or value == "null"):
            result.append(key)
            argument = value
        if argument == "null" and result and result[-1].startswith(("--model.", "--data.")):
            # jsonargparse turns a null into the text "None" when it is the value of a dotted key.
            section, *names = result.pop().split(".")
            result += [section, "".join(f'{{"{name}": ' for name in names) + "null" + "}" * len(names)]
        else:
            result.append(argument)
    return result


def as_argument(config: dict[str, Any]) -> str:
    """Returns a config as JSON without escaped surrogate pairs, since the parser reads it as YAML, which has none."""
    text = json.dumps(config, default=str)
    return re.sub(r"(\\\\)|\\ud[89ab]..\\ud[c-f]..", lambda pair: pair[1] or json.loads(f'"{pair[0]}"'), text)
