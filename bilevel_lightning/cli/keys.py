"""Tracks which keys the configs and flags set, and where.

The parser decides whether a key is valid. This module explains its errors, and writes `COMMAND --config NAME --help`.
"""

import dataclasses
import difflib
import inspect
import itertools
import json
import pkgutil
import re
import typing
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import docstring_parser
import yaml
from lightning import Trainer

from ..core.errors import BilevelError
from ..episodic.data import EpisodicData
from ..runs.run import Run
from .configs import Composed
from .plugins import class_modules
from .usage import COMMON_FLAGS, columns

_CLASS_KEYS = ("class_path", "init_args", "dict_kwargs")
_TOP_LEVEL_KEYS = ("model", "data", "trainer", "run", "seed_everything", "ckpt_path")


def parameters(class_: type) -> dict[str, inspect.Parameter]:
    """Returns the parameters of a class's constructor, with those of its bases that `**kwargs` reaches."""
    by_name: dict[str, inspect.Parameter] = {}
    for base in (base for base in class_.__mro__[:-1] if "__init__" in vars(base)):
        listed = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
        by_name |= {
            p.name: p for p in listed if p.name not in by_name and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        }
        if not listed or listed[-1].kind != inspect.Parameter.VAR_KEYWORD:
            break
    return by_name


def descriptions(class_: type) -> dict[str, str]:
    """Returns each argument's description from the docstrings of a class and its bases."""
    texts = (part.__doc__ for base in class_.__mro__[-2::-1] for part in (base, vars(base).get("__init__")) if part)
    parsed = (docstring_parser.parse(text, docstring_parser.Style.GOOGLE) for text in texts if text and "Args:" in text)
    return {arg.arg_name: " ".join((arg.description or "").split()) for doc in parsed for arg in doc.params}


def _search_modules() -> list[str]:
    """Returns the modules in which a short class name is looked up."""
    return ["bilevel_lightning", *class_modules(), "lightning.pytorch.strategies"]


def _import_class(name: str) -> type | None:
    for path in [name] if "." in name else [f"{module}.{name}" for module in _search_modules()]:
        with suppress(ImportError, AttributeError, ValueError):
            if isinstance(resolved := pkgutil.resolve_name(path), type):
                return resolved
    return None


def _implied_class(parameter: inspect.Parameter) -> type | None:
    """Returns the dataclass in a parameter's annotation, whose section in a config needs no `class_path`."""
    candidates = (parameter.annotation, *typing.get_args(parameter.annotation))
    return next(
        (class_ for class_ in candidates if isinstance(class_, type) and dataclasses.is_dataclass(class_)), None
    )


class Setting(NamedTuple):
    """A key's value, and the file or the command line that set it."""

    value: Any
    source: str


@dataclass
class Keys:
    """The result of all configs and flags, by dotted keys without `init_args`.

    Attributes:
        classes: The class of each section.
        settings: The last value of each key that was set.
    """

    classes: dict[str, type] = field(default_factory=lambda: {"trainer": Trainer, "run": Run})
    settings: dict[str, Setting] = field(default_factory=dict)

    @classmethod
    def of(cls, composed: Composed) -> "Keys":
        """Applies the configs and flags in order."""
        keys = cls()
        for source, content in _sources(composed):
            for name, value in content.items():
                keys._set(str(name), value, source)
        return keys

    def run_folder(self) -> str | None:
        """Returns `trainer.default_root_dir`, if it is set."""
        setting = self.settings.get("trainer.default_root_dir")
        return None if setting is None or setting.value is None else str(setting.value)

    def _set(self, key: str, value: object, source: str) -> None:
        class_path = value.get("class_path") if isinstance(value, dict) else value
        if isinstance(class_path, str) and (isinstance(value, dict) or key in self.classes or class_path[:1].isupper()):
            self._set_class(key, class_path)
            self.settings[key] = Setting(class_path, source)
        if not isinstance(value, dict) or key not in self.classes:
            self.settings[key] = Setting(class_path if isinstance(class_path, str) else value, source)
            return
        known, arguments = parameters(self.classes[key]), value.get("init_args")
        given = {name: argument for name, argument in value.items() if name not in _CLASS_KEYS}
        for name, argument in (given | (arguments if isinstance(arguments, dict) else {})).items():
            if name in known and (implied := _implied_class(known[name])):
                self.classes.setdefault(f"{key}.{name}", implied)
            self._set(f"{key}.{name}", argument, source)

    def _set_class(self, key: str, name: str) -> None:
        """Changes a section's class, and keeps those of its settings that the new class also takes."""
        if (class_ := _import_class(name)) is None:
            self.classes.pop(key, None)
        else:
            self.classes[key] = class_
        kept = parameters(class_) if class_ else {}
        for table in (self.settings, self.classes):
            for nested in [nested for nested in table if nested.startswith(f"{key}.")]:
                if nested.removeprefix(f"{key}.").partition(".")[0] not in kept:
                    del table[nested]

    def explain(self, message: str) -> str | None:
        """Returns a better message for the parser's error on an unknown key, with its file and the likely intent."""
        refused = re.findall(r"(?:[Oo]ption '|unrecognized arguments: --)([\w.]+)", message)
        for key, (_, source) in self.settings.items():
            section, _, name = key.rpartition(".")
            known = (
                [*parameters(self.classes[section]), *_CLASS_KEYS[:2]]
                if section in self.classes
                else list(_TOP_LEVEL_KEYS)
            )
            if name not in known and any(name in path.split(".") for path in refused):
                place = (
                    f"`{section}` ({self.classes[section].__name__})" if section in self.classes else "The top level"
                )
                return f"{place} has no key `{name}`, which {source} sets. {self._remedy(key, name, known)}"
        return None

    def _remedy(self, key: str, name: str, known: list[str]) -> str:
        if key == "model.method":
            return "A method combines only with a few-shot task."
        data = self.classes.get("data")
        if key == "data.root" and data and issubclass(data, EpisodicData) and data.for_own_files:
            return f"For files of your own, give `--data {data.for_own_files}` before it."
        nearest = (
            difflib.get_close_matches(name, known, 1, 0.7)
            or [f"{section}.{name}" for section, class_ in self.classes.items() if name in parameters(class_)]
            or difflib.get_close_matches(name, known, 1, 0.4)
        )
        return f"Did you mean `{nearest[0]}`?" if nearest else f"It has {', '.join(known)}."

    def require_values(self) -> None:
        """Raises if a key is null where its class takes no None, which the parser would let through.

        It checks only the classes of Lightning, this package and registered packages.
        """
        packages = {module.partition(".")[0] for module in _search_modules()}
        for key, (value, source) in self.settings.items():
            section, _, name = key.rpartition(".")
            class_ = self.classes.get(section)
            if value is None and class_ is not None and class_.__module__.partition(".")[0] in packages:
                parameter = parameters(class_).get(name)
                if parameter and parameter.default is not None and not re.search("None|Optional", str(parameter)):
                    raise BilevelError(f"`{key}` has no value in {source}. Give it one, or remove that line.")


def _sources(composed: Composed) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yields each file's and each flag's settings as a nested dict, with the name of their source."""
    words = [*composed.parts, "--"]
    for part, following in itertools.pairwise(words):
        if not isinstance(part, str):
            yield str(part[0]), part[1]
        elif (
            part.startswith("--")
            and (key := part[2:].partition("=")[0].rstrip("+")).partition(".")[0] in _TOP_LEVEL_KEYS
        ):
            text = part.partition("=")[2] if "=" in part else following
            try:
                value: Any = yaml.safe_load(text) if isinstance(text, str) and text else ""
            except (yaml.YAMLError, ValueError):
                value = text
            for name in reversed(key.split(".")):
                value = {name: value}
            yield "the command line", value


def format_value(value: object) -> str:
    """Formats a value as a flag would give it."""
    plain = value is None or isinstance(value, bool | int | float | list | tuple | dict)
    return json.dumps(value, default=str) if plain else value if isinstance(value, str) else "…"


def help_with_config(heading: str, keys: Keys, names: list[str]) -> str:
    """Returns the text of `COMMAND --config NAME --help`, which lists the config's own settings first."""

    def description(key: str) -> str:
        section, _, name = key.rpartition(".")
        described = section in keys.classes and section != "trainer"
        return descriptions(keys.classes[section]).get(name, "") if described else ""

    def order(key: str) -> int:
        return ("data", "model", key.partition(".")[0]).index(key.partition(".")[0])

    given = {
        f"--{key} {format_value(keys.settings[key].value)}": description(key)
        for key in sorted(keys.settings, key=order)
    }
    others = {
        f"--{key} {'' if option.default is inspect.Parameter.empty else format_value(option.default)}": description(key)
        for section in sorted(keys.classes.keys() - {"trainer"}, key=lambda key: (order(key), key))
        for name, option in parameters(keys.classes[section]).items()
        if (key := f"{section}.{name}") not in keys.settings and key not in keys.classes
    }
    sections = {
        f"The settings of {' and '.join(names)}": given,
        "Others, with their defaults": others,
        "For any run": COMMON_FLAGS,
    }
    return "\n\n".join([heading, *(f"{title}\n{columns(rows)}" for title, rows in sections.items())])
