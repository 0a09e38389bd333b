"""Descriptions of a module's method and solver as plain data, from which `load_from_checkpoint` rebuilds them."""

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
_SCALAR_TYPES = (str, int, float, bool)


class Described:
    """A base class whose instances record their constructor's arguments."""

    _built_with: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: object, **kwargs: object) -> Any:
        instance = super().__new__(cls)
        vars(instance)["_built_with"] = args, kwargs
        return instance


_DESCRIBABLE = (Described, Solver, Projection, Mirror, Regularizer, Schedule, Group)


def described(value: object) -> Tree:
    """Returns `value` as plain data. An object that is not describable keeps only its class's name."""
    return map_nodes(_description, value)


def _description(value: object, _: KeyPath) -> dict[str, Tree] | None:
    if type(value) is dict:
        return {str(key): described(part) for key, part in value.items()}
    if value is None or type(value) in (*_SCALAR_TYPES, list, tuple):
        return None
    name = {_CLASS: (type(value).__module__, type(value).__qualname__)}
    if isinstance(value, Described):
        # Attributes may have changed since construction, or may have been set by a subclass.
        settings = {key: part for key, part in vars(value).items() if type(part) in _SCALAR_TYPES and key != "training"}
        return name | {"arguments": described(value._built_with), "settings": settings}
    if isinstance(value, _DESCRIBABLE) and dataclasses.is_dataclass(value):
        kwargs = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}
        return name | {"arguments": ((), described(kwargs))}
    return name


def is_describable(value: object) -> bool:
    """Returns whether `value` is a method, a solver or a part of one, and so can be rebuilt from its description."""
    return isinstance(value, _DESCRIBABLE)


def is_description(value: object) -> bool:
    return isinstance(value, dict) and _CLASS in value


def is_plain(value: object) -> bool:
    """Returns whether `value` holds only numbers, strings and tensors, in dicts, lists and tuples."""
    keys = [list(node) for node in nodes_of(value) if type(node) is dict]
    return all(
        type(node) in (dict, list, tuple, type(None), Tensor, *_SCALAR_TYPES) for node in nodes_of([value, keys])
    )


def class_name(description: object) -> str | None:
    return description[_CLASS][1] if isinstance(description, dict) else None


def rebuilt(description: Tree) -> Tree:
    """Builds the objects of a description. It imports nothing, and calls only describable classes.

    Raises:
        LookupError: If a class has not been imported, is not describable, or was stored without its arguments.
    """
    return map_nodes(_instance, description)


def _instance(value: Any, _: KeyPath) -> object:
    if not is_description(value):
        return None
    module_name, name = value[_CLASS]
    cls = getattr(sys.modules.get(module_name), name, None)
    if module_name.startswith("bilevel_lightning."):  # Its modules may move, and its public names do not.
        cls = getattr(sys.modules["bilevel_lightning"], name, None)
    if not (isinstance(cls, type) and issubclass(cls, _DESCRIBABLE) and "arguments" in value):
        raise LookupError(name)
    args, kwargs = rebuilt(value["arguments"])
    instance = cls(*args, **kwargs)
    vars(instance).update(value.get("settings", {}))
    return instance


def require_same_method(stored: object, present: object) -> None:
    """Raises a `BilevelError` if two descriptions are of different methods, whose weights may share their names."""
    if not (isinstance(stored, dict) and isinstance(present, dict)):
        return
    stored_class, present_class = class_name(stored), class_name(present)
    settings = (present | stored)["settings"]
    changed = [name for name in ("normalize", "bias", "head") if settings.get(name) != present["settings"].get(name)]
    if stored_class != present_class or changed:
        change = (
            f"the method {stored_class}, and this module has {present_class}"
            if stored_class != present_class
            else f"another `{changed[0]}` in its method"
        )
        raise BilevelError(f"The checkpoint has {change}. Give the same `method`, or load only its `state_dict`.")
