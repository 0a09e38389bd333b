"""The settings that all bundled methods share: the normalisation of the features, the bias and the learnt scale."""

import inspect
import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...core.errors import Checks
from .base import Adaptation, Method, StackProblem


def log_parameter(value: float, learn: bool) -> nn.Parameter:
    return nn.Parameter(torch.tensor(math.log(value)), requires_grad=learn)


class ScaledMethod(Method):
    """The abstract base class of the bundled methods. It prepares the features, and scales the class scores."""

    _fixed: tuple[str, ...] = ()  # the names of the values that are not learnt

    def __init__(self, scale: float, learn_scale: bool, normalize: bool, bias: bool) -> None:
        super().__init__()
        with Checks(self) as check:
            check.positive(scale=scale)
        self.log_scale = log_parameter(scale, learn_scale)
        self.normalize, self.bias = normalize, bias
        self._fixed = () if learn_scale else ("scale",)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        """Keeps a value that was given as an argument and is not learnt, whatever the checkpoint holds for it."""
        for name in filter(self._was_given, self._fixed):
            key, current = f"{prefix}log_{name}", getattr(self, f"log_{name}").detach()
            if key in state_dict and not state_dict[key].is_meta and not current.is_meta:
                stored = state_dict[key]
                state_dict[key] = stored if abs(float(stored) - float(current)) < 1e-6 else current.to(stored)
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _was_given(self, name: str) -> bool:
        if self.overrides("__init__"):  # a subclass may set the value
            return True
        args, kwargs = self._built_with
        return name in inspect.signature(type(self).__init__).bind(self, *args, **kwargs).arguments

    def prepared(self, features: Tensor) -> Tensor:
        """Returns the features as the head takes them, after `normalize` and with the constant for `bias`."""
        if self.normalize:
            features = F.normalize(features, dim=-1)
        return F.pad(features, (0, 1), value=1.0) if self.bias else features

    def scaled(self, outputs: Tensor, problem: StackProblem) -> Tensor:
        """Multiplies class scores by the scale. Regression outputs stay as they are."""
        return outputs * self.log_scale.exp() if problem.classifies else outputs

    def linear(self, matrix: Tensor, problem: StackProblem, offset: Tensor | None = None) -> Adaptation:
        """Returns the `Adaptation` of one episode's head, which takes `prepared` features and is not yet scaled."""
        if self.bias:
            matrix, offset = matrix[:-1], matrix[-1]
        return Adaptation(
            {}, self.scaled(matrix, problem), None if offset is None else self.scaled(offset, problem), self.normalize
        )
