"""Gradients, Hessian products and mixed products by autograd."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .errors import BilevelError
from .vectors import flatten


def require_scalar(loss: object, name: str) -> Tensor:
    if not isinstance(loss, Tensor):
        raise BilevelError(f"The {name} loss is a {type(loss).__name__}. Return a scalar tensor.")
    if loss.numel() != 1:
        raise BilevelError(
            f"The {name} loss has shape {tuple(loss.shape)}, and must be a scalar. "
            "Return the mean over the batch, as with `.mean()`."
        )
    return loss.reshape(())


def _partials(
    output: Tensor, inputs: Sequence[Tensor], direction: Tensor | None, *, retain: bool, create: bool = False
) -> Sequence[Tensor | None]:
    if not output.requires_grad:
        return [None] * len(inputs)
    return torch.autograd.grad(output, inputs, direction, retain_graph=retain, create_graph=create, allow_unused=True)


def _dense(partials: Sequence[Tensor | None], inputs: Sequence[Tensor]) -> Tensor:
    pairs = zip(partials, inputs, strict=True)
    return flatten([torch.zeros_like(like) if part is None else part.to_dense() for part, like in pairs])


def gradient(
    output: Tensor, inputs: Sequence[Tensor], direction: Tensor | None = None, *, retain: bool = False
) -> Tensor:
    """The flat gradient of `output`, with zeros for the inputs that it does not use."""
    return _dense(_partials(output, inputs, direction, retain=retain), inputs)


class Curvature:
    """One graph of ∇_y g, which serves any number of products with H = ∇²_yy g and G = ∇²_xy g."""

    def __init__(self, lower_loss: Tensor, upper: Sequence[Tensor], lower: Sequence[Tensor]) -> None:
        with torch.enable_grad():
            partials = _partials(lower_loss, lower, None, retain=True, create=True)
            if all(part is None for part in partials):
                raise BilevelError(
                    "The lower loss does not depend on the lower variables. Compute it from them, "
                    "without `detach()` or `torch.no_grad()`."
                )
            self._gradient = _dense(partials, lower)
        self._inputs = [*lower, *upper]

    @property
    def lower_grad(self) -> Tensor:
        return self._gradient.detach()

    def products(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """H·v and G·v for each row v, from one backward pass a row. Shapes: (b, p) → (b, p), (b, d)."""
        size = self._gradient.numel()
        both = vectors.new_empty(len(vectors), sum(tensor.numel() for tensor in self._inputs))
        for row, vector in enumerate(vectors):
            both[row] = gradient(self._gradient, self._inputs, vector, retain=True)
        return both[:, :size], both[:, size:]
