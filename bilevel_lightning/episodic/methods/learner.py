"""What MAML and iMAML share: their base class, and the episodes' networks as a function of the adapted weights."""

from abc import abstractmethod
from collections.abc import Sequence
from fnmatch import fnmatchcase

import torch
from torch import Tensor, nn

from ...core.derivatives import hides
from ...core.errors import BilevelError, Checks
from ..inputs import Inputs, rows
from .base import Adaptation, StackProblem
from .scaled import ScaledMethod


class WholeNetwork(ScaledMethod):
    """The abstract base class of methods that adapt the backbone's own weights, with or without a head."""

    _unknown_to_adaptation = frozenset({"predict", "prepared", "scaled"})

    def __init__(
        self, steps: int, lr: float, head: bool, scale: float, normalize: bool, bias: bool, layers: list[str] | None
    ) -> None:
        super().__init__(scale if head else 1.0, head, normalize, bias)
        with Checks(self) as check:
            check.count(steps=steps)
            check.positive(lr=lr)
            listed = isinstance(layers, list | tuple) and all(isinstance(name, str) for name in layers)
            check.that(layers is None or listed, f"`layers` is {layers!r}; give a list such as ['blocks.8', '*.bias'].")
            check.that(head or layers is None or bool(layers), "Nothing adapts; name `layers`, or set `head`.")
        self.steps, self.lr, self.head, self.layers = steps, lr, head, layers

    @property
    def uses_head(self) -> bool:
        return self.head

    def adapts(self, name: str) -> bool:
        """Returns whether `layers` selects the backbone's parameter of this name."""
        return self.layers is None or any(_matches(pattern, name) for pattern in self.layers)

    def attach(self, backbone: nn.Module) -> None:
        names = [name for name, _ in backbone.named_parameters()]
        for pattern in self.layers or ():
            if not any(_matches(pattern, name) for name in names):
                raise BilevelError(
                    f"{pattern!r} in `layers` names no parameter of the backbone. "
                    f"Their names are {', '.join(names[:8])}{(', …' if len(names) > 8 else '')}."
                )

    @abstractmethod
    def inner_solution(self, learner: "Learner") -> Sequence[Tensor]:
        """Returns the weights after adapting to the support, in the order of `learner.start`."""

    def predict(self, problem: StackProblem) -> Tensor:
        learner = Learner(problem, self)
        return self.scaled(learner.query_outputs(self.inner_solution(learner)), problem)

    def adaptation(self, problem: StackProblem) -> Adaptation:
        learner = Learner(problem, self)
        weights = [weight[0] for weight in self.inner_solution(learner)]
        head = self.linear(weights[-1] * problem.width**0.5, problem) if self.head else Adaptation({})
        return head._replace(weights=dict(zip(learner.names, weights, strict=False)), flat=self.head)


def _matches(pattern: str, name: str) -> bool:
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")


class Learner:
    """The networks of a stack's episodes, as a function of weights that have a leading episode dimension.

    Attributes:
        names: The names of the backbone's weights that adapt.
        start: The initial values of those weights, followed by the head if there is one.
        others: The trainable weights that do not adapt, by name.
    """

    def __init__(self, problem: StackProblem, method: WholeNetwork) -> None:
        self._problem, self._method, count = problem, method, len(problem.seeds)
        named = {
            name: weight.expand(count, *weight.shape) if count > 1 else weight.unsqueeze(0)
            for name, weight in problem.network.backbone.named_parameters()
            if weight.requires_grad
        }
        self.names = [name for name in named if method.adapts(name)]
        self.start: list[Tensor] = [named.pop(name) for name in self.names]
        self.others = named
        if method.head:
            with torch.no_grad():
                sample = problem.network(rows(problem.stack.support_inputs, 0), problem.seeds[0], inner=True)
            self.start.append(sample.new_zeros(count, method.prepared(sample).shape[1], problem.width))
        if not self.start:
            raise BilevelError("Every weight that would adapt is frozen. Unfreeze one, or set `head: true`.")

    def _outputs(self, weights: Sequence[Tensor], others: Sequence[Tensor], inputs: Inputs, inner: bool) -> Tensor:
        problem = self._problem
        named = dict(zip(self.names, weights, strict=False)) | dict(zip(self.others, others, strict=False))
        outputs = problem.network.each(inputs, [seed + (not inner) for seed in problem.seeds], named, inner=inner)
        if self._method.head:  # the square root keeps the scores' size when the number of classes changes
            outputs = self._method.prepared(outputs) @ weights[-1] * problem.width**0.5
        return outputs

    def support_loss(self, weights: Sequence[Tensor], others: Sequence[Tensor] = ()) -> Tensor:
        """Returns the lower loss at `weights`. `others` replace the weights that do not adapt, if they are given."""
        outputs = self._outputs(weights, others, self._problem.stack.support_inputs, inner=True)
        return self._problem.lower_loss(outputs, self._problem.support_targets)

    def query_outputs(self, weights: Sequence[Tensor], others: Sequence[Tensor] = ()) -> Tensor:
        """Returns the outputs for the queries, before the method's scale."""
        return self._outputs(weights, others, self._problem.stack.query_inputs, inner=False)

    def require_adapted_graph(self, scores: Tensor, names: Sequence[str]) -> None:
        """Raises a `BilevelError` if the backward pass would rerun layers without the adapted weights.

        A method that takes no second derivative would not notice that otherwise.
        """
        backbone = self._problem.network.backbone
        if hides(scores.sum(), [backbone.get_parameter(name) for name in names]):
            raise BilevelError(
                "The backbone runs layers again in a backward pass of its own, without the adapted weights. Use "
                "`torch.utils.checkpoint` for that, or a head method."
            )
