"""How much a forward pass computes, counted as it runs. The counts are the same on every machine."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode


class Workload(TorchFunctionMode):
    """Counts what this thread's calls of torch produce. Views and changes in place produce nothing.

    Attributes:
        calls: Those that gave a new tensor.
        bytes: The size of all such tensors. A backward pass needs only some of them, so it bounds the activations.
    """

    def __init__(self) -> None:
        super().__init__()
        self.calls = self.bytes = 0

    def __torch_function__(self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        is_new = isinstance(result, Tensor) and result._base is None and not (args and result is args[0])
        if is_new and result.layout == torch.strided:
            self.calls, self.bytes = self.calls + 1, self.bytes + result.numel() * result.itemsize
        return result
