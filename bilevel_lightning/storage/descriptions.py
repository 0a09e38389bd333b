"""A module's method and solver as plain data, so that `load_from_checkpoint` brings the same ones back."""

import dataclasses
import sys
from typing import Any

from torch import Tensor

from ..core.errors import BilevelError
from ..core.groups import Group
from ..core.mirrors import Mirror
from ..core.projection import Projection
from ..core.regularizers import Regularizer
from ..core.schedules import Schedule
from ..core.solvers.base import Solver
from ..core.trees import KeyPath, Tree, map_nodes, nodes_of

_CLASS = "__class__"
_SETTINGS = (str, int, float, bool)


class Described:
    """Remembers the arguments that it was built with."""

    _built_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *arguments: object, **named: object) -> Any:
        instance = super().__new__(cls)
        vars(instance)["_built_with"] = arguments, named
        return instance


_KINDS = (Described, Solver, Projection, Mirror, Regularizer, Schedule, Group)


def described(value: object) -> Tree:
    """What is neither plain nor of our kinds keeps only its class's name, and cannot be built again."""
    return map_nodes(_description, value)


def _description(value: object, _: KeyPath) -> dict[str, Tree] | None:
    if type(value) is dict:
        return {str(key): described(part) for key, part in value.items()}
    if value is None or type(value) in (*_SETTINGS, list, tuple):
        return None
    name = {_CLASS: (type(value).__module__, type(value).__qualname__)}
    if isinstance(value, Described):
        # Settings may have been changed since, or be those of a subclass.
        settings = {key: part for key, part in vars(value).items() if type(part) in _SETTINGS and key != "training"}
        return name | {"arguments": described(value._built_with), "settings": settings}
    if isinstance(value, _KINDS) and dataclasses.is_dataclass(value):
        named = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
        return name | {"arguments": ((), described(named))}
    return name


def is_describable(value: object) -> bool:
    return isinstance(value, _KINDS)


def is_description(value: object) -> bool:
    return isinstance(value, dict) and _CLASS in value


def is_plain(value: object) -> bool:
    """Whether it is made of numbers, texts and tensors alone, in dicts, lists and tuples."""
    keys = [list(node) for node in nodes_of(value) if type(node) is dict]
    return all(type(node) in (dict, list, tuple, type(None), Tensor, *_SETTINGS) for node in nodes_of([value, keys]))


def class_name(description: object) -> str | None:
    return description[_CLASS][1] if isinstance(description, dict) else None


def rebuilt(description: Tree) -> Tree:
    """It imports nothing, and calls only classes of our kinds. Otherwise it raises `LookupError`."""
    return map_nodes(_instance, description)


def _instance(value: Any, _: KeyPath) -> object:
    if not is_description(value):
        return None
    home, name = value[_CLASS]
    kind = getattr(sys.modules.get(home), name, None)
    if home.startswith("bilevel_lightning."):  # whose files may move
        kind = getattr(sys.modules["bilevel_lightning"], name, None)
    if not (isinstance(kind, type) and issubclass(kind, _KINDS) and "arguments" in value):
        raise LookupError(name)
    arguments, named = rebuilt(value["arguments"])
    built = kind(*arguments, **named)
    vars(built).update(value.get("settings", {}))
    return built


def require_same_method(stored: object, present: object) -> None:
    """Two methods may have weights of the same names."""
    if not (isinstance(stored, dict) and isinstance(present, dict)):
        return
    before, now = class_name(stored), class_name(present)
    settings = (present | stored)["settings"]
    changed = [name for name in ("normalize", "bias", "head") if settings.get(name) != present["settings"].get(name)]
    if before != now or changed:
        change = (
            f"the method {before}, and this module has {now}"
            if before != now
            else f"another `{changed[0]}` in its method"
        )
        raise BilevelError(f"The checkpoint has {change}. Give the same `method`, or load only its `state_dict`.")
