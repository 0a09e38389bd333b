"""Finite-difference approximations of H·v and G·v, from first-order gradients at y + εv."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from torch import Tensor

from .precision import all_digits, tf32_precision

# These set the step in TF32, as `Difference` explains.
_RELATIVE_LOSS_CHANGE, _MAX_RADIUS = 0.02, 1e-2
_RELATIVE_GRADIENT_CHANGE, _RESCALE_RANGE = 0.2, (0.25, 2.5)


class Difference(NamedTuple):
    """A finite difference of the gradient, over a step of length ‖εv‖ = `radius`·√max(‖y‖, 1).

    The error from rounding the weights grows as ‖y‖/ε, and the truncation error as ε. So the best ε is proportional to
    the square root of ‖y‖. The lower bound of 1 serves a network that is initialized to 0.

    With `tf32` the rounding of the gradients dominates, at about 10⁻³ of their size. The difference is then central by
    default, and ‖εv‖ = 0.02·|g|/‖∇_y g‖, kept between the usual length and 0.01·√max(‖y‖, 1). No single length suits
    both a flat and a steep direction. So for each v a trial pass rescales the step by 0.25 to 2.5, such that the
    gradient changes by a fifth of its norm.
    """

    radius: float
    central: bool
    tf32: bool = False

    @classmethod
    def for_dtype(cls, dtype: torch.dtype, *, tf32: bool = False) -> "Difference":
        """Returns the default settings for variables of this dtype."""
        return cls(1e-5, central=True) if dtype == torch.float64 else cls(5e-5, central=tf32, tf32=tf32)

    def length(self, point_norm: Tensor, loss: Tensor | None = None, grad_norm: Tensor | None = None) -> Tensor:
        """Returns ‖εv‖. With `tf32`, pass the loss and the norm of its gradient too."""
        root = point_norm.clamp_min(1).sqrt()
        if loss is None or grad_norm is None:
            return self.radius * root
        length = (_RELATIVE_LOSS_CHANGE * loss.abs() / grad_norm).nan_to_num(0)
        return length.minimum(_MAX_RADIUS * root).maximum(self.radius * root)

    @staticmethod
    def rescale_factor(change: Tensor) -> Tensor:
        """Returns the factor on a trial step that changed the gradient by the fraction `change` of its norm."""
        return (_RELATIVE_GRADIENT_CHANGE / change).nan_to_num(1).clamp(*_RESCALE_RANGE)

    def precision_context(self, device: torch.device) -> AbstractContextManager[None]:
        """Returns the context for the gradient passes, in which autocast is off.

        In bfloat16, no ε is both large enough to exceed the rounding error and small enough to be accurate.
        """
        return tf32_precision(device) if self.tf32 else all_digits(device)

    def write(
        self,
        totals: Sequence[Tensor],
        epsilon: Tensor,
        add_gradients: Callable[[Tensor], object],
        at_centre: Sequence[tuple[Tensor, float]],
    ) -> None:
        """Writes the difference quotients into `totals`, and allocates no other vectors.

        Args:
            totals: One output tensor for each gradient.
            epsilon: The factor ε on v.
            add_gradients: Adds the gradients at y + e·v to `totals`, for the e that it is given.
            at_centre: Each gradient at y, and the weight with which this rank subtracts it in a one-sided difference.
        """
        if self.central:
            torch._foreach_zero_(list(totals))
            add_gradients(-epsilon)
            torch._foreach_neg_(list(totals))
        else:
            for total, (gradient, weight) in zip(totals, at_centre, strict=True):
                torch.mul(gradient, -weight, out=total)
        add_gradients(epsilon)
        for total in totals:
            total /= 2 * epsilon if self.central else epsilon
