"""Derivatives against finite differences that judge their own error."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

TOLERANCE = 1e-4
# The first suits float64. The others pass a kink by, or rise above a layer that computes in float32.
_STEPS = (1e-6, 1e-4, 1e-7, 1e-3, 3e-4, 3e-3)
_ROUNDING = 1e-14


class LayerSpan(NamedTuple):
    name: str
    span: slice


def layers_of(names: Sequence[str], sizes: Sequence[int], max_layers: int) -> list[LayerSpan]:
    """Parameters by the module that owns them, and neighbours joined until there are at most `most`."""
    ends = list(itertools.accumulate(sizes))
    layers: list[LayerSpan] = []
    for owner, members in itertools.groupby(range(len(names)), lambda index: names[index].rpartition(".")[0]):
        first, *rest = members
        layers.append(
            LayerSpan(
                f"`{owner if rest else names[first]}`", slice(ends[first] - sizes[first], ends[max([first, *rest])])
            )
        )
    width = -(-len(layers) // max(max_layers, 1))
    groups = [layers[first : first + width] for first in range(0, len(layers), width)]
    return [
        group[0]
        if len(group) == 1
        else LayerSpan(f"{group[0].name} to {group[-1].name}", slice(group[0].span.start, group[-1].span.stop))
        for group in groups
    ]


def direction(gradient: Tensor, span: slice, generator: torch.Generator) -> Tensor:
    """Half along the gradient, so that the slope is not lost in rounding, and half at random."""
    slope, vector = gradient[span], torch.zeros_like(gradient)
    noise = torch.randn(len(slope), generator=generator, dtype=slope.dtype, device="cpu").to(slope.device)
    vector[span] = noise / noise.norm() / 2 + slope / slope.norm().clamp_min(1e-300)
    return vector / vector.norm()


def relative_error(actual: Tensor, expected: Tensor, atol: float = 0.0) -> float:
    gap = float((actual - expected).norm())
    return 0.0 if gap <= atol else gap / max(float(actual.norm()), float(expected.norm()))


class Comparison(NamedTuple):
    """`error` is `None` if the differences do not agree among themselves, and so tell nothing."""

    error: float | None
    reference: Tensor


def compare_with_differences(actual: Tensor, value_at: Callable[[float], Tensor]) -> Comparison:
    """Compares `found` with the slope of `value_at` at 0."""
    slopes: list[Tensor] = []
    for step in _STEPS:
        ahead, behind = value_at(step), value_at(-step)
        slope = (ahead - behind) / (2 * step)
        error = relative_error(actual, slope, _ROUNDING * float(ahead.norm()) / step)
        if error <= TOLERANCE:
            return Comparison(error, slope)
        if step != _STEPS[1] and any(relative_error(slope, other) < error / 100 for other in slopes):
            return Comparison(error, slope)
        slopes.append(slope)
    return Comparison(None, slopes[0])
