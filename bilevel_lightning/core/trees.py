"""The one walk through nested values: batches, a network's inputs, a solver's state and checkpoints."""

import copy
import dataclasses
import enum
from collections import UserList, deque
from collections.abc import Callable, Hashable, Iterator, Mapping, MutableMapping
from types import FunctionType, MemberDescriptorType, ModuleType
from typing import Any, TypeVar

from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence
from torch.utils.data import Dataset

Tree = Any
"""Lists, tuples, mappings, dataclasses and objects that hold tensors, nested in any way. All else is a leaf."""

KeyPath = tuple[Hashable, ...]
"""The way from the top of a tree to one of its nodes."""

Same = TypeVar("Same")

_PLAIN = {str, bytes, int, float, bool, type(None), Tensor}


class Leaf:
    """A base for objects that no walk enters."""


_CLOSED = (Leaf, Tensor, nn.Module, Dataset, type, ModuleType, FunctionType, enum.Enum)


def branches(node: object) -> dict[Hashable, Tree] | None:
    """A container's parts, by their index, key or field. A leaf gives `None`."""
    if type(node) in _PLAIN:
        return None
    if (items := _items(node)) is not None:
        return items
    if isinstance(node, _CLOSED) or hasattr(type(node), "__array_interface__"):
        return None
    attributes = _attributes(node)
    fields = {field.name for field in dataclasses.fields(node)} if dataclasses.is_dataclass(node) else set()
    holding = {name for name, value in attributes.items() if name not in fields and _holds_arrays(value, {id(node)})}
    if not fields and not holding:
        return None
    return {
        name: value for name, value in attributes.items() if name in fields or name in holding or type(value) in _PLAIN
    }


def _items(node: object) -> dict[Hashable, Tree] | None:
    if isinstance(node, PackedSequence):  # whose `batch_sizes` must stay on the host
        return {name: part for name, part in node._asdict().items() if name != "batch_sizes"}
    if isinstance(node, list | tuple | deque | UserList):
        return dict(enumerate(node))
    return dict(node.items()) if isinstance(node, Mapping) else None


def _attributes(node: object) -> dict[str, Any]:
    kinds = (kind for kind in type(node).__mro__ if "__slots__" in vars(kind))
    slots = (name for kind in kinds for name, slot in vars(kind).items() if isinstance(slot, MemberDescriptorType))
    return {name: getattr(node, name) for name in slots if hasattr(node, name)} | dict(getattr(node, "__dict__", {}))


def _is_array(node: object) -> bool:
    """One of NumPy, and none of its scalars."""
    return hasattr(type(node), "__array_interface__") and hasattr(type(node), "__len__") and not isinstance(node, str)


def _holds_arrays(node: object, seen: set[int]) -> bool:
    if isinstance(node, Tensor) or _is_array(node):
        return True
    if type(node) in _PLAIN or isinstance(node, _CLOSED) or id(node) in seen:
        return False
    seen.add(id(node))
    items = _items(node)
    return any(_holds_arrays(part, seen) for part in (_attributes(node) if items is None else items).values())


def rebuilt_with(node: Tree, parts: dict[Any, Tree]) -> Tree:
    """A container like `node`, with `parts` in place of its `branches`."""
    if type(node) is dict:
        return parts
    if isinstance(node, PackedSequence):
        return tuple.__new__(type(node), (node._asdict() | parts).values())
    if isinstance(node, tuple):
        return type(node)(*parts.values()) if hasattr(node, "_fields") else type(node)([*parts.values()])
    if type(node) is list:
        return list(parts.values())
    if isinstance(node, Mapping) and not isinstance(node, MutableMapping):
        return parts
    fresh = _shallow_copy(node)
    if isinstance(node, Mapping):
        _separate_contents(fresh)
    for key, part in parts.items():
        if isinstance(node, list | deque | UserList | Mapping):
            fresh[key] = part
        else:
            object.__setattr__(fresh, key, part)  # a frozen dataclass too
    return fresh


def _shallow_copy(node: Tree) -> Tree:
    """It keeps the class and the other attributes. `copy` would ask a `__getattr__` that is not ready to answer."""
    if not hasattr(type(node), "__getattr__") or hasattr(type(node), "__copy__") or _items(node) is not None:
        return copy.copy(node)
    fresh = object.__new__(type(node))
    for name, value in _attributes(node).items():
        object.__setattr__(fresh, name, value)
    return fresh


def _separate_contents(mapping: object) -> None:
    """A shallow copy of a mapping that wraps a dict would still write to the original's."""
    attributes = getattr(mapping, "__dict__", {})
    attributes.update({name: dict(value) for name, value in attributes.items() if type(value) is dict})


def map_leaves(
    function: Callable[..., object],
    tree: Tree,
    *others: Tree,
    rebuild: Callable[[Tree, dict[Any, Tree]], Tree] = rebuilt_with,
    above: tuple[int, ...] = (),
) -> Tree:
    """`function` on each leaf, and on what stands in the same place in `others`.

    A reference back to a node `above`, as from a child to its parent, is a leaf.
    """
    if (parts := branches(tree)) is None or id(tree) in above:
        return function(tree, *others)
    beside, above = [branches(other) or {} for other in others], (*above, id(tree))
    return rebuild(
        tree,
        {
            key: map_leaves(function, part, *(other[key] for other in beside), rebuild=rebuild, above=above)
            for key, part in parts.items()
        },
    )


def map_tensors(tree: Same, function: Callable[[Any], object], kinds: type | tuple[type, ...] = Tensor) -> Same:
    """`function` on the leaves of these `kinds`."""
    return map_leaves(lambda leaf: function(leaf) if isinstance(leaf, kinds) else leaf, tree)


def map_nodes(
    change: Callable[[Tree, KeyPath], object | None], tree: Tree, keys: KeyPath = (), above: tuple[int, ...] = ()
) -> Tree:
    """Offers every node to `change`, from the top down. Where that gives `None`, the walk goes on inside the node."""
    if (changed := change(tree, keys)) is not None:
        return changed
    if (parts := branches(tree)) is None or id(tree) in above:
        return tree
    above = (*above, id(tree))
    return rebuilt_with(tree, {key: map_nodes(change, part, (*keys, key), above) for key, part in parts.items()})


def nodes_of(tree: Tree, above: tuple[int, ...] = ()) -> Iterator[Tree]:
    """The containers and the leaves, from the top down."""
    if id(tree) not in above:
        yield tree
        for part in (branches(tree) or {}).values():
            yield from nodes_of(part, (*above, id(tree)))


def leaves(tree: Tree, above: tuple[int, ...] = ()) -> list[Any]:
    if (parts := branches(tree)) is None or id(tree) in above:
        return [tree]
    return [leaf for part in parts.values() for leaf in leaves(part, (*above, id(tree)))]
