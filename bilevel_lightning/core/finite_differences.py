"""H·v and G·v from first-order gradients at y + εv.

TF32 rounds each gradient by about 10⁻³ of itself. So with `tf32` the difference is central, and ‖εv‖ = 0.02·|g|/‖∇_y
g‖, kept between the usual length and 0.01·√max(‖y‖, 1). A trial pass then stretches that by 0.25 to 2.5 for each v, so
that the gradient changes by a fifth of itself.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import NamedTuple

import torch
from torch import Tensor

from .precision import all_digits, in_tf32

_LOSS_SHARE, _LONGEST_RADIUS = 0.02, 1e-2
_GRADIENT_SHARE, _STRETCHES = 0.2, (0.25, 2.5)


class Difference(NamedTuple):
    """A difference quotient of the gradient, over a step of length `radius`·√max(‖y‖, 1).

    The error from rounding the weights grows as ‖y‖/ε, and the one from truncation as ε. So the best ε
    follows the root of ‖y‖. The floor serves a network that starts at 0.

    With `tf32` the gradients' own rounding is what counts. The step is then as long as moves the loss by a share of
    itself at the steepest, though no shorter than that, and no longer than `_LONGEST_RADIUS` gives. No one
    length suits both a flat and a steep direction, so a trial pass then stretches it for each.
    """

    radius: float
    central: bool
    tf32: bool = False

    @classmethod
    def suited_to(cls, dtype: torch.dtype, *, tf32: bool = False) -> "Difference":
        return cls(1e-5, central=True) if dtype == torch.float64 else cls(5e-5, central=tf32, tf32=tf32)

    def length(self, point_norm: Tensor, loss: Tensor | None = None, slope: Tensor | None = None) -> Tensor:
        """‖εv‖. With `tf32` it needs the loss, and the norm of its gradient."""
        root = point_norm.clamp_min(1).sqrt()
        if loss is None or slope is None:
            return self.radius * root
        return (
            (_LOSS_SHARE * loss.abs() / slope).nan_to_num(0).minimum(_LONGEST_RADIUS * root).maximum(self.radius * root)
        )

    @staticmethod
    def stretch(change: Tensor) -> Tensor:
        """The factor on a step that has changed the gradient by this share of itself."""
        return (_GRADIENT_SHARE / change).nan_to_num(1).clamp(*_STRETCHES)

    def arithmetic(self, device: torch.device) -> AbstractContextManager[None]:
        """Around its passes. With bfloat16's digits, no ε is both above the rounding and small enough."""
        return in_tf32(device) if self.tf32 else all_digits(device)

    def write(
        self,
        totals: Sequence[Tensor],
        size: Tensor,
        add_gradients: Callable[[Tensor], object],
        centre: Sequence[tuple[Tensor, float]],
    ) -> None:
        """Writes the quotients into `totals`, and takes no other memory.

        Args:
            totals: One for each gradient.
            size: ε.
            add_gradients: Adds the gradients at y + e·v to `totals`, for the e that it is given.
            centre: Each gradient at y, and the part of it that this worker subtracts.
        """
        if self.central:
            torch._foreach_zero_(list(totals))
            add_gradients(-size)
            torch._foreach_neg_(list(totals))
        else:
            for total, (gradient, part) in zip(totals, centre, strict=True):
                torch.mul(gradient, -part, out=total)
        add_gradients(size)
        for total in totals:
            total /= 2 * size if self.central else size
