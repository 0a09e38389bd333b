"""A guard on a row of gradient steps whose size may have become too large since it was chosen."""

import torch
from torch import Tensor

from ...vectors import Space, dot, ratio


class StepSizeSafeguard:
    """Along a curvature c each gradient is 1 − λc times the last. Below −1, it shortens the steps to 1/c."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._last: tuple[Tensor, Tensor] | None = None  # a gradient, and the factor on its step

    def __call__(self, gradient: Tensor) -> Tensor:
        """The gradient times the factor on its step. It does not wait for the device."""
        factor = gradient.new_ones(())
        if self._last is not None:
            last, factor = self._last
            excess = 1 - ratio(*self._space.total(torch.stack([dot(gradient, last), dot(last, last)])))
            factor = torch.where(excess > 2, factor / excess, factor)
        self._last = gradient, factor
        return factor * gradient
