"""What configs and flags have set, and where. The parser judges them, and this words its refusals and the help.

`COMMAND --config NAME --help`: that config's own settings first.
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
from ..runs.run import Run
from .configs import Composed
from .usage import COMMON, columns, heading

_HOMES = ("bilevel_lightning", "bilevel_tasks", "lightning.pytorch.strategies")
_CLASS_KEYS = ("class_path", "init_args", "dict_kwargs")
_TOP = ("model", "data", "trainer", "run", "seed_everything", "ckpt_path")


def parameters(kind: type) -> dict[str, inspect.Parameter]:
    """Those of its constructor, and of its bases' as far as `**kwargs` hands them on."""
    found: dict[str, inspect.Parameter] = {}
    for base in (base for base in kind.__mro__[:-1] if "__init__" in vars(base)):
        listed = list(inspect.signature(vars(base)["__init__"]).parameters.values())[1:]
        found |= {p.name: p for p in listed if p.name not in found and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
        if not listed or listed[-1].kind != inspect.Parameter.VAR_KEYWORD:
            break
    return found


def descriptions(kind: type) -> dict[str, str]:
    texts = (part.__doc__ for base in kind.__mro__[-2::-1] for part in (base, vars(base).get("__init__")) if part)
    parsed = (docstring_parser.parse(text, docstring_parser.Style.GOOGLE) for text in texts if text and "Args:" in text)
    return {arg.arg_name: " ".join((arg.description or "").split()) for doc in parsed for arg in doc.params}


def _resolved(name: object) -> type | None:
    for path in [name] if "." in str(name) else [f"{home}.{name}" for home in _HOMES]:
        with suppress(ImportError, AttributeError, ValueError):
            if isinstance(found := pkgutil.resolve_name(str(path)), type):
                return found
    return None


def _implied(parameter: inspect.Parameter) -> type | None:
    """The class of a section that need not name one."""
    kinds = (parameter.annotation, *typing.get_args(parameter.annotation))
    return next((kind for kind in kinds if isinstance(kind, type) and dataclasses.is_dataclass(kind)), None)


class Setting(NamedTuple):
    value: Any
    source: str


@dataclass
class Keys:
    """What configs and flags have set, by dotted keys without `init_args`.

    Attributes:
        classes: Of the sections.
    """

    classes: dict[str, type] = field(default_factory=lambda: {"trainer": Trainer, "run": Run})
    settings: dict[str, Setting] = field(default_factory=dict)

    @classmethod
    def of(cls, composed: Composed) -> "Keys":
        keys = cls()
        for source, content in _sources(composed):
            for name, value in content.items():
                keys._set(str(name), value, source)
        return keys

    def _set(self, key: str, value: object, source: str) -> None:
        named = value.get("class_path") if isinstance(value, dict) else value
        if isinstance(named, str) and (isinstance(value, dict) or key in self.classes or named[:1].isupper()):
            self._name_class(key, named)
            self.settings[key] = Setting(named, source)
        if not isinstance(value, dict) or key not in self.classes:
            self.settings[key] = Setting(named if isinstance(named, str) else value, source)
            return
        known, arguments = parameters(self.classes[key]), value.get("init_args")
        given = {name: argument for name, argument in value.items() if name not in _CLASS_KEYS}
        for name, argument in (given | (arguments if isinstance(arguments, dict) else {})).items():
            if name in known and (implied := _implied(known[name])):
                self.classes.setdefault(f"{key}.{name}", implied)
            self._set(f"{key}.{name}", argument, source)

    def _name_class(self, key: str, name: str) -> None:
        """A new class keeps the settings that it takes too."""
        if (kind := _resolved(name)) is None:
            self.classes.pop(key, None)
        else:
            self.classes[key] = kind
        kept = parameters(kind) if kind else {}
        for table in (self.settings, self.classes):
            for nested in [nested for nested in table if nested.startswith(f"{key}.")]:
                if nested.removeprefix(f"{key}.").partition(".")[0] not in kept:
                    del table[nested]

    def explain(self, refusal: str) -> str | None:
        """The parser names a key that it does not accept, but neither its section, its file nor what was meant."""
        refused = re.findall(r"(?:[Oo]ption '|unrecognized arguments: --)([\w.]+)", refusal)
        for key, (_, source) in self.settings.items():
            section, _, name = key.rpartition(".")
            known = [*parameters(self.classes[section]), *_CLASS_KEYS[:2]] if section in self.classes else list(_TOP)
            if name not in known and any(name in path.split(".") for path in refused):
                place = (
                    f"`{section}` ({self.classes[section].__name__})" if section in self.classes else "The top level"
                )
                return f"{place} has no key `{name}`, which {source} sets. {self._remedy(key, name, known)}"
        return None

    def _remedy(self, key: str, name: str, known: list[str]) -> str:
        if key == "model.method":
            return "A method combines only with a few-shot task."
        nearest = (
            difflib.get_close_matches(name, known, 1, 0.7)
            or [f"{section}.{name}" for section, kind in self.classes.items() if name in parameters(kind)]
            or difflib.get_close_matches(name, known, 1, 0.4)
        )
        return f"Did you mean `{nearest[0]}`?" if nearest else f"It has {', '.join(known)}."

    def require_values(self) -> None:
        """The parser lets an empty value through to classes that have no use for one."""
        for key, (value, source) in self.settings.items():
            section, _, name = key.rpartition(".")
            kind = self.classes.get(section)
            if value is None and kind is not None and kind.__module__.startswith(("bilevel_", "lightning.")):
                parameter = parameters(kind).get(name)
                if parameter and parameter.default is not None and not re.search("None|Optional", str(parameter)):
                    raise BilevelError(f"`{key}` has no value in {source}. Give it one, or remove that line.")


def _sources(composed: Composed) -> Iterator[tuple[str, dict[str, Any]]]:
    words = [*composed.parts, "--"]
    for part, following in itertools.pairwise(words):
        if not isinstance(part, str):
            yield str(part[0]), part[1]
        elif part.startswith("--") and (key := part[2:].partition("=")[0].rstrip("+")).partition(".")[0] in _TOP:
            text = part.partition("=")[2] if "=" in part else following
            try:
                value: Any = yaml.safe_load(text) if isinstance(text, str) and text else ""
            except (yaml.YAMLError, ValueError):
                value = text
            for name in reversed(key.split(".")):
                value = {name: value}
            yield "the command line", value


def shown(value: object) -> str:
    """As it would be given."""
    plain = value is None or isinstance(value, bool | int | float | list | tuple | dict)
    return json.dumps(value, default=str) if plain else value if isinstance(value, str) else "…"


def with_config(command: str, keys: Keys, names: list[str]) -> str:
    def about(key: str) -> str:
        section, _, name = key.rpartition(".")
        described = section in keys.classes and section != "trainer"
        return descriptions(keys.classes[section]).get(name, "") if described else ""

    def order(key: str) -> int:
        return ("data", "model", key.partition(".")[0]).index(key.partition(".")[0])

    given = {f"--{key} {shown(keys.settings[key].value)}": about(key) for key in sorted(keys.settings, key=order)}
    others = {
        f"--{key} {'' if option.default is inspect.Parameter.empty else shown(option.default)}": about(key)
        for section in sorted(keys.classes.keys() - {"trainer"}, key=lambda key: (order(key), key))
        for name, option in parameters(keys.classes[section]).items()
        if (key := f"{section}.{name}") not in keys.settings and key not in keys.classes
    }
    sections = {
        f"The settings of {' and '.join(names)}": given,
        "Others, with their defaults": others,
        "For any run": COMMON,
    }
    return "\n\n".join([heading(command), *(f"{title}\n{columns(rows)}" for title, rows in sections.items())])
