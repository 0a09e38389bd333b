"""A weight on each row of the lower data, put into a loss that knows nothing of it."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from ..core.devices import uploaded
from ..core.errors import BilevelError
from ..core.trees import map_tensors

ROWS = "scored_row_weights"
"""Their name in the copy of a module that is scored."""

Way = Literal["marked", "outputs", "single"]


class RowWeights(nn.Module):
    """While rows are scored, these take the place of x. They are all 1.

    Attributes:
        way: "marked" multiplies what the loss hands to `by_row`. "outputs" multiplies each row's gradient as it leaves
            the lower network, which serves only exact products. "single" multiplies the loss of a single row.
        drawn: The rows that this worker has met.
        is_marked: Whether a loss has called `by_row`.
    """

    def __init__(self, count: int, network: nn.Module, way: Way, dtype: torch.dtype) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.ones(count, dtype=dtype, device="cpu"))
        self.way, self.drawn, self.is_marked = way, np.zeros(count, bool), False
        self._present: Tensor | None = None
        network.register_forward_hook(self._on_outputs)

    def weighted(self, loss: Callable[[], Tensor], keys: np.ndarray) -> Tensor:
        """The loss of the micro-batch with these rows."""
        self.drawn[keys] = True
        self._present = weights = self.weights[uploaded(torch.tensor(keys, device="cpu"), self.weights.device)]
        try:
            return loss() * weights[0] if self.way == "single" else loss()
        finally:
            self._present = None

    def by_row(self, losses: Tensor) -> Tensor:
        if self._present is None:
            return losses
        if losses.shape[:1] != self._present.shape:
            raise BilevelError(
                f"`by_row` got the shape {tuple(losses.shape)} for {len(self._present)} rows. Give it the losses "
                "before their mean, with the rows along the first dimension."
            )
        self.is_marked = True
        return losses * _along_rows(self._present, losses) if self.way == "marked" else losses

    def _on_outputs(self, _: nn.Module, __: object, outputs: object) -> object:
        if self.way != "outputs" or (weights := self._present) is None:
            return None

        def scaled(tensor: Tensor) -> Tensor:
            if not tensor.requires_grad or tensor.shape[:1] != weights.shape:
                return tensor
            return tensor.detach() + _along_rows(weights, tensor).to(tensor.dtype) * (tensor - tensor.detach())

        return map_tensors(outputs, scaled)


def _along_rows(weights: Tensor, like: Tensor) -> Tensor:
    return weights.view(-1, *[1] * (like.ndim - 1))
