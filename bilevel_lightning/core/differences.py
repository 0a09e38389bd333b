"""H·v and G·v from first-order gradients at y + εv."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .switches import Switch, set_until_undone


class Difference(NamedTuple):
    """A difference quotient of the gradient, over a step of length `radius`·√max(‖y‖, 1).

    The error from rounding the weights grows as ‖y‖/ε, and the one from truncation as ε. So the best ε
    follows the root of ‖y‖. The floor serves a network that starts at 0.
    """

    radius: float
    central: bool

    @classmethod
    def suited_to(cls, dtype: torch.dtype) -> "Difference":
        return cls(1e-5, central=True) if dtype == torch.float64 else cls(5e-5, central=False)

    def size(self, point_norm: Tensor, vector_norm: Tensor) -> Tensor:
        """ε."""
        return self.radius * point_norm.clamp_min(1).sqrt() / torch.where(vector_norm > 0, vector_norm, 1)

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


def _turn_tf32_off(undo: ExitStack) -> None:
    backends: Any = torch.backends
    switches = (backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.matmul)
    for switch in switches:
        undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
    # Torch refuses a mix of its two ways to say this. The older one sets both, and fails if the newer is in use.
    with suppress(RuntimeError):
        undo.callback(torch.set_float32_matmul_precision, torch.get_float32_matmul_precision())
        torch.set_float32_matmul_precision("highest")
    with suppress(RuntimeError):
        set_until_undone(undo, backends.cudnn, "allow_tf32", False)
    for switch in switches:
        switch.fp32_precision = "ieee"


_without_tf32 = Switch(_turn_tf32_off)


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()


@contextmanager
def all_digits(device: torch.device) -> Iterator[None]:
    """Turns autocast and TF32 off. With fewer digits, no ε is both above the rounding and small enough."""
    with without_autocast(device), _without_tf32:
        yield
