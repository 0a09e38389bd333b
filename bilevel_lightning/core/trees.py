"""The one walk through nested values: batches, a network's inputs, a solver's state and checkpoints."""

import copy
import dataclasses
from collections import UserList, deque
from collections.abc import Callable, Hashable, Iterator, Mapping, MutableMapping
from typing import Any, TypeVar

from torch import Tensor

Tree = Any
"""Lists, tuples, mappings and dataclasses, nested in any way. Whatever else stands in them is a leaf."""

KeyPath = tuple[Hashable, ...]
"""The way from the top of a tree to one of its nodes."""

Same = TypeVar("Same")

_PLAIN = {str, bytes, int, float, bool, type(None), Tensor}


def branches(node: object) -> dict[Hashable, Tree] | None:
    """A container's parts, by their index, key or field. A leaf gives `None`."""
    if type(node) in _PLAIN:
        return None
    if isinstance(node, list | tuple | deque | UserList):
        return dict(enumerate(node))
    if isinstance(node, Mapping):
        return dict(node.items())
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return {part.name: getattr(node, part.name) for part in dataclasses.fields(node) if hasattr(node, part.name)}
    return None


def rebuilt_with(node: Tree, parts: dict[Any, Tree]) -> Tree:
    """A container like `node`, with `parts` in place of its `branches`."""
    if type(node) is dict:
        return parts
    if isinstance(node, tuple):
        return type(node)(*parts.values()) if hasattr(node, "_fields") else type(node)([*parts.values()])
    if type(node) is list:
        return list(parts.values())
    if isinstance(node, Mapping) and not isinstance(node, MutableMapping):
        return parts
    fresh = copy.copy(node)  # which keeps its class and its other attributes
    if isinstance(node, Mapping):
        _separate_contents(fresh)
    for key, part in parts.items():
        if isinstance(node, list | deque | UserList | Mapping):
            fresh[key] = part
        else:
            object.__setattr__(fresh, key, part)  # a frozen dataclass too
    return fresh


def _separate_contents(mapping: object) -> None:
    """A shallow copy of a mapping that wraps a dict would still write to the original's."""
    attributes = getattr(mapping, "__dict__", {})
    attributes.update({name: dict(value) for name, value in attributes.items() if type(value) is dict})


def map_leaves(function: Callable[..., object], tree: Tree, *others: Tree, as_dicts: bool = False) -> Tree:
    """`function` on each leaf, and on what stands in the same place in `others`.

    With `as_dicts`, every mapping comes back as a plain dict.
    """
    if (parts := branches(tree)) is None:
        return function(tree, *others)
    beside = [branches(other) or {} for other in others]
    parts = {
        key: map_leaves(function, part, *(other[key] for other in beside), as_dicts=as_dicts)
        for key, part in parts.items()
    }
    return parts if as_dicts and isinstance(tree, Mapping) else rebuilt_with(tree, parts)


def map_tensors(tree: Same, function: Callable[[Any], object], kinds: type | tuple[type, ...] = Tensor) -> Same:
    """`function` on the leaves of these `kinds`."""
    return map_leaves(lambda leaf: function(leaf) if isinstance(leaf, kinds) else leaf, tree)


def map_nodes(change: Callable[[Tree, KeyPath], object | None], tree: Tree, keys: KeyPath = ()) -> Tree:
    """Offers every node to `change`, from the top down. Where that gives `None`, the walk goes on inside the node."""
    if (changed := change(tree, keys)) is not None:
        return changed
    if (parts := branches(tree)) is None:
        return tree
    return rebuilt_with(tree, {key: map_nodes(change, part, (*keys, key)) for key, part in parts.items()})


def nodes_of(tree: Tree) -> Iterator[Tree]:
    """The containers and the leaves, from the top down."""
    yield tree
    for part in (branches(tree) or {}).values():
        yield from nodes_of(part)


def leaves(tree: Tree) -> list[Any]:
    if (parts := branches(tree)) is None:
        return [tree]
    return [leaf for part in parts.values() for leaf in leaves(part)]
