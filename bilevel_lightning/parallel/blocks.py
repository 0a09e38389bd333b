"""The repeated blocks of a network, which are initialized, gathered and recomputed one at a time."""

from collections import Counter
from collections.abc import Iterator, Sequence
from fnmatch import fnmatchcase

from torch import nn

from ..core.errors import BilevelError


def repeated_blocks(network: nn.Module) -> dict[str, nn.Module]:
    """Finds a network's repeated blocks, which `Sharded` gathers one at a time unless you name others.

    They are the outermost modules with weights that stand in a list or a sequence beside another of their class.

    Args:
        network: The module to search.

    Examples:
        >>> len(bl.repeated_blocks(nn.Sequential(nn.Linear(2, 2), nn.ReLU(), nn.Linear(2, 2))))
        2
    """
    return _untied(network, dict(_repeated(network, "")))


def named_blocks(network: nn.Module, patterns: Sequence[str]) -> dict[str, nn.Module]:
    """Returns the outermost modules whose class name equals a pattern, or whose qualified name matches one."""
    modules = {name: child for name, child in network.named_modules() if name and _is_callable(child)}
    chosen: dict[str, nn.Module] = {}
    for pattern in patterns:
        matches = {
            n: child for n, child in modules.items() if type(child).__name__ == pattern or fnmatchcase(n, pattern)
        }
        if not matches:
            classes = ", ".join(dict(Counter(type(child).__name__ for child in modules.values()).most_common(12)))
            raise BilevelError(
                f"`blocks` has {pattern!r}, which names no module with weights. Give a pattern such as "
                f"'layers.*', or one of the classes: {classes or 'there are none'}."
            )
        chosen |= matches
    prefixes = tuple(f"{name}." for name in chosen)
    return _untied(
        network, {name: modules[name] for name in modules if name in chosen and not name.startswith(prefixes)}
    )


def _is_callable(module: nn.Module) -> bool:
    return type(module).forward is not nn.Module.forward and next(module.parameters(), None) is not None


def _repeated(module: nn.Module, prefix: str) -> Iterator[tuple[str, nn.Module]]:
    is_container = isinstance(module, nn.ModuleList | nn.ModuleDict | nn.Sequential)
    counts = Counter(type(child) for child in module.children() if _is_callable(child))
    for name, child in module.named_children():
        # A stage is a sequence of blocks. A plain sequence of layers is a block itself.
        is_stage = isinstance(child, nn.Sequential) and any(next(part.children(), None) is not None for part in child)
        nested = list(_repeated(child, f"{prefix}{name}."))
        if is_container and counts[type(child)] > 1 and _is_callable(child) and not (is_stage and nested):
            yield prefix + name, child
        else:
            yield from nested


def _untied(network: nn.Module, blocks: dict[str, nn.Module]) -> dict[str, nn.Module]:
    """Drops each block that has weights tied to others outside it, so that it stays with the rest of the network."""
    uses = Counter(weight for _, weight in network.named_parameters(remove_duplicate=False))
    copies = Counter(child for _, child in network.named_modules(remove_duplicate=False))

    def is_untied(block: nn.Module) -> bool:
        inner_uses = Counter(weight for _, weight in block.named_parameters(remove_duplicate=False))
        return all(uses[weight] == count * copies[block] for weight, count in inner_uses.items())

    return {name: block for name, block in blocks.items() if is_untied(block)}
