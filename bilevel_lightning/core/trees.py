"""Traversal of nested containers (pytrees), such as batches, a network's inputs, solver states and checkpoints."""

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
"""Lists, tuples, mappings, dataclasses and objects that hold tensors, nested in any way. Anything else is a leaf."""

KeyPath = tuple[Hashable, ...]
"""The keys that lead from the root of a tree to one of its nodes."""

TreeT = TypeVar("TreeT")

_PRIMITIVES = {str, bytes, int, float, bool, type(None), Tensor}


class Leaf:
    """A base class for objects that every traversal treats as leaves."""


_OPAQUE = (Leaf, Tensor, nn.Module, Dataset, type, ModuleType, FunctionType, enum.Enum)


def branches(node: object) -> dict[Hashable, Tree] | None:
    """Returns a container's children by their index, key or field name, or `None` for a leaf."""
    if type(node) in _PRIMITIVES:
        return None
    if (items := _items(node)) is not None:
        return items
    if isinstance(node, _OPAQUE) or hasattr(type(node), "__array_interface__"):
        return None
    attributes = _attributes(node)
    fields = {field.name for field in dataclasses.fields(node)} if dataclasses.is_dataclass(node) else set()
    with_arrays = {
        name for name, value in attributes.items() if name not in fields and _holds_arrays(value, {id(node)})
    }
    if not fields and not with_arrays:
        return None
    return {
        name: value
        for name, value in attributes.items()
        if name in fields or name in with_arrays or type(value) in _PRIMITIVES
    }


def _items(node: object) -> dict[Hashable, Tree] | None:
    if isinstance(node, PackedSequence):  # Its `batch_sizes` must stay on the CPU.
        return {name: child for name, child in node._asdict().items() if name != "batch_sizes"}
    if isinstance(node, list | tuple | deque | UserList):
        return dict(enumerate(node))
    return dict(node.items()) if isinstance(node, Mapping) else None


def _attributes(node: object) -> dict[str, Any]:
    classes = (cls for cls in type(node).__mro__ if "__slots__" in vars(cls))
    slots = (name for cls in classes for name, slot in vars(cls).items() if isinstance(slot, MemberDescriptorType))
    return {name: getattr(node, name) for name in slots if hasattr(node, name)} | dict(getattr(node, "__dict__", {}))


def _is_array(node: object) -> bool:
    """Returns whether `node` is a NumPy array, as opposed to a NumPy scalar or any other object."""
    return hasattr(type(node), "__array_interface__") and hasattr(type(node), "__len__") and not isinstance(node, str)


def _holds_arrays(node: object, seen: set[int]) -> bool:
    if isinstance(node, Tensor) or _is_array(node):
        return True
    if type(node) in _PRIMITIVES or isinstance(node, _OPAQUE) or id(node) in seen:
        return False
    seen.add(id(node))
    items = _items(node)
    return any(_holds_arrays(child, seen) for child in (_attributes(node) if items is None else items).values())


def rebuilt_with(node: Tree, children: dict[Any, Tree]) -> Tree:
    """Returns a container like `node` that holds `children` in place of its own."""
    if type(node) is dict:
        return children
    if isinstance(node, PackedSequence):
        return tuple.__new__(type(node), (node._asdict() | children).values())
    if isinstance(node, tuple):
        return type(node)(*children.values()) if hasattr(node, "_fields") else type(node)([*children.values()])
    if type(node) is list:
        return list(children.values())
    if isinstance(node, Mapping) and not isinstance(node, MutableMapping):
        return children
    clone = _shallow_copy(node)
    if isinstance(node, Mapping):
        _separate_contents(clone)
    for key, child in children.items():
        if isinstance(node, list | deque | UserList | Mapping):
            clone[key] = child
        else:
            object.__setattr__(clone, key, child)  # This works on a frozen dataclass too.
    return clone


def _shallow_copy(node: Tree) -> Tree:
    """Returns a shallow copy, also of an object whose `__getattr__` would fail on `copy`'s uninitialized instance."""
    if not hasattr(type(node), "__getattr__") or hasattr(type(node), "__copy__") or _items(node) is not None:
        return copy.copy(node)
    clone = object.__new__(type(node))
    for name, value in _attributes(node).items():
        object.__setattr__(clone, name, value)
    return clone


def _separate_contents(mapping: object) -> None:
    """Copies the dicts that a shallowly copied mapping wraps, so that writes to it do not reach the original."""
    attributes = getattr(mapping, "__dict__", {})
    attributes.update({name: dict(value) for name, value in attributes.items() if type(value) is dict})


def map_leaves(
    function: Callable[..., object],
    tree: Tree,
    *others: Tree,
    rebuild: Callable[[Tree, dict[Any, Tree]], Tree] = rebuilt_with,
    ancestors: tuple[int, ...] = (),
) -> Tree:
    """Returns `tree` with `function` applied to each leaf, and to the values at the same position in `others`.

    A reference back to one of the `ancestors`, as from a child to its parent, counts as a leaf.
    """
    if (children := branches(tree)) is None or id(tree) in ancestors:
        return function(tree, *others)
    other_children, ancestors = [branches(other) or {} for other in others], (*ancestors, id(tree))
    return rebuild(
        tree,
        {
            key: map_leaves(
                function, child, *(other[key] for other in other_children), rebuild=rebuild, ancestors=ancestors
            )
            for key, child in children.items()
        },
    )


def map_tensors(tree: TreeT, function: Callable[[Any], object], types: type | tuple[type, ...] = Tensor) -> TreeT:
    """Returns `tree` with `function` applied to the leaves that are instances of `types`."""
    return map_leaves(lambda leaf: function(leaf) if isinstance(leaf, types) else leaf, tree)


def map_nodes(
    change: Callable[[Tree, KeyPath], object | None], tree: Tree, keys: KeyPath = (), ancestors: tuple[int, ...] = ()
) -> Tree:
    """Replaces each node by the result of `change`, from the root down. A result of `None` visits the children."""
    if (changed := change(tree, keys)) is not None:
        return changed
    if (children := branches(tree)) is None or id(tree) in ancestors:
        return tree
    ancestors = (*ancestors, id(tree))
    return rebuilt_with(
        tree, {key: map_nodes(change, child, (*keys, key), ancestors) for key, child in children.items()}
    )


def nodes_of(tree: Tree, ancestors: tuple[int, ...] = ()) -> Iterator[Tree]:
    """Yields the containers and the leaves of `tree`, each parent before its children."""
    if id(tree) not in ancestors:
        yield tree
        for child in (branches(tree) or {}).values():
            yield from nodes_of(child, (*ancestors, id(tree)))


def leaves(tree: Tree, ancestors: tuple[int, ...] = ()) -> list[Any]:
    if (children := branches(tree)) is None or id(tree) in ancestors:
        return [tree]
    return [leaf for child in children.values() for leaf in leaves(child, (*ancestors, id(tree)))]
