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


class Layer(NamedTuple):
    name: str
    span: slice


def layers_of(names: Sequence[str], sizes: Sequence[int], most: int) -> list[Layer]:
    """Parameters by the module that owns them, and neighbours joined until there are at most `most`."""
    ends = list(itertools.accumulate(sizes))
    layers: list[Layer] = []
    for owner, members in itertools.groupby(range(len(names)), lambda index: names[index].rpartition(".")[0]):
        first, *rest = members
        layers.append(
            Layer(f"`{owner if rest else names[first]}`", slice(ends[first] - sizes[first], ends[max([first, *rest])]))
        )
    width = -(-len(layers) // max(most, 1))
    runs = [layers[first : first + width] for first in range(0, len(layers), width)]
    return [
        run[0]
        if len(run) == 1
        else Layer(f"{run[0].name} to {run[-1].name}", slice(run[0].span.start, run[-1].span.stop))
        for run in runs
    ]


def direction(gradient: Tensor, span: slice, generator: torch.Generator) -> Tensor:
    """Half along the gradient, so that the slope is not lost in rounding, and half at random."""
    slope, vector = gradient[span], torch.zeros_like(gradient)
    noise = torch.randn(len(slope), generator=generator, dtype=slope.dtype, device="cpu").to(slope.device)
    vector[span] = noise / noise.norm() / 2 + slope / slope.norm().clamp_min(1e-300)
    return vector / vector.norm()


def relative(found: Tensor, wanted: Tensor, floor: float = 0.0) -> float:
    gap = float((found - wanted).norm())
    return 0.0 if gap <= floor else gap / max(float(found.norm()), float(wanted.norm()))


class Verdict(NamedTuple):
    """`error` is `None` if the differences do not agree among themselves, and so tell nothing."""

    error: float | None
    reference: Tensor


def against_differences(found: Tensor, value_at: Callable[[float], Tensor]) -> Verdict:
    """Compares `found` with the slope of `value_at` at 0."""
    slopes: list[Tensor] = []
    for step in _STEPS:
        ahead, behind = value_at(step), value_at(-step)
        slope = (ahead - behind) / (2 * step)
        error = relative(found, slope, _ROUNDING * float(ahead.norm()) / step)
        if error <= TOLERANCE:
            return Verdict(error, slope)
        if step != _STEPS[1] and any(relative(slope, other) < error / 100 for other in slopes):
            return Verdict(error, slope)
        slopes.append(slope)
    return Verdict(None, slopes[0])
