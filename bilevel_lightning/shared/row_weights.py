"""A weight on each row of the lower data, inserted into a loss that was written without such weights."""

from collections.abc import Callable
from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from ..core.devices import uploaded
from ..core.errors import BilevelError
from ..core.trees import map_tensors

ROWS = "scored_row_weights"
"""The attribute that holds the `RowWeights` in the copy of a module that is scored."""

Way = Literal["marked", "outputs", "single"]


class RowWeights(nn.Module):
    """The weights that take the place of x while rows are scored. They are all 1.

    Attributes:
        mode: Where the weights enter. "marked" multiplies the losses that are given to `by_row`. "outputs"
            multiplies each row's gradient at the lower network's output, which works only with exact Hessian-vector
            products. "single" multiplies the loss of a micro-batch of one row.
        drawn: For each row, whether this worker has drawn it.
        is_marked: Whether a loss has called `by_row`.
    """

    def __init__(self, count: int, network: nn.Module, mode: Way, dtype: torch.dtype) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.ones(count, dtype=dtype, device="cpu"))
        self.mode, self.drawn, self.is_marked = mode, np.zeros(count, bool), False
        self._batch_weights: Tensor | None = None
        network.register_forward_hook(self._on_outputs)

    def weighted(self, loss: Callable[[], Tensor], keys: np.ndarray) -> Tensor:
        """Returns the weighted loss of the micro-batch whose rows are `keys`."""
        self.drawn[keys] = True
        self._batch_weights = weights = self.weights[uploaded(torch.tensor(keys, device="cpu"), self.weights.device)]
        try:
            return loss() * weights[0] if self.mode == "single" else loss()
        finally:
            self._batch_weights = None

    def by_row(self, losses: Tensor) -> Tensor:
        """Returns the rows' losses, multiplied by their weights if the mode is "marked"."""
        if self._batch_weights is None:
            return losses
        if losses.shape[:1] != self._batch_weights.shape:
            raise BilevelError(
                f"`by_row` got the shape {tuple(losses.shape)} for {len(self._batch_weights)} rows. Give it the losses "
                "before their mean, with the rows along the first dimension."
            )
        self.is_marked = True
        return losses * _along_rows(self._batch_weights, losses) if self.mode == "marked" else losses

    def _on_outputs(self, _: nn.Module, __: object, outputs: object) -> object:
        """Scales each row's gradient by its weight, and leaves the outputs' values as they are."""
        if self.mode != "outputs" or (weights := self._batch_weights) is None:
            return None

        def scaled(tensor: Tensor) -> Tensor:
            if not tensor.requires_grad or tensor.shape[:1] != weights.shape:
                return tensor
            return tensor.detach() + _along_rows(weights, tensor).to(tensor.dtype) * (tensor - tensor.detach())

        return map_tensors(outputs, scaled)


def _along_rows(weights: Tensor, like: Tensor) -> Tensor:
    return weights.view(-1, *[1] * (like.ndim - 1))
