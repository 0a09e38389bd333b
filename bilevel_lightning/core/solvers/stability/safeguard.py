"""A safeguard for consecutive gradient steps whose step size may have become too large since it was chosen."""

import torch
from torch import Tensor

from ...vectors import Space, dot, ratio


class StepSizeSafeguard:
    """A factor on consecutive gradients, which shrinks when their steps diverge.

    With step size λ along a curvature c, each gradient is 1 − λc times the previous one. Once that ratio is below −1,
    the effective step size is reduced to 1/c.
    """

    def __init__(self, space: Space) -> None:
        self._space = space
        self._last: tuple[Tensor, Tensor] | None = None  # The previous gradient, and the factor on its step.

    def __call__(self, gradient: Tensor) -> Tensor:
        """Returns the gradient times the current factor, without a host-device sync."""
        factor = gradient.new_ones(())
        if self._last is not None:
            last, factor = self._last
            lr_times_curvature = 1 - ratio(*self._space.total(torch.stack([dot(gradient, last), dot(last, last)])))
            factor = torch.where(lr_times_curvature > 2, factor / lr_times_curvature, factor)
        self._last = gradient, factor
        return factor * gradient
