"""The comparison of derivatives with central finite differences, at several step sizes to judge their own error."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

TOLERANCE = 1e-4
# The first step size suits float64. The others avoid a kink, or exceed the rounding of a layer in float32.
_STEPS = (1e-6, 1e-4, 1e-7, 1e-3, 3e-4, 3e-3)
_ROUNDING = 1e-14


class LayerSpan(NamedTuple):
    """The name of a layer, and the slice of its parameters in the flat vector."""

    name: str
    span: slice


def layers_of(names: Sequence[str], sizes: Sequence[int], max_layers: int) -> list[LayerSpan]:
    """Groups parameters by the module that owns them, and joins neighbours until at most `max_layers` remain."""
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
    """Returns a unit vector within `span`: partly along the gradient, to stay above rounding, and partly random."""
    slope, vector = gradient[span], torch.zeros_like(gradient)
    noise = torch.randn(len(slope), generator=generator, dtype=slope.dtype, device="cpu").to(slope.device)
    vector[span] = noise / noise.norm() / 2 + slope / slope.norm().clamp_min(1e-300)
    return vector / vector.norm()


def relative_error(actual: Tensor, expected: Tensor, atol: float = 0.0) -> float:
    """Returns the distance of two tensors relative to the larger norm, or 0 if it is at most `atol`."""
    gap = float((actual - expected).norm())
    return 0.0 if gap <= atol else gap / max(float(actual.norm()), float(expected.norm()))


class Comparison(NamedTuple):
    """A relative error, and the finite difference that it refers to.

    `error` is `None` if the differences at several step sizes disagree with each other, and so tell nothing.
    """

    error: float | None
    reference: Tensor


def compare_with_differences(actual: Tensor, value_at: Callable[[float], Tensor]) -> Comparison:
    """Compares `actual` with the derivative of `value_at` at 0."""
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
