"""Methods that adapt a head on features which are computed once."""

import inspect
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ...core.errors import BilevelError, Checks
from ...core.hypergradient import implicit_term, solve_batch
from ...core.mirrors import TorchOptimizer
from ...core.precision import exact_matmuls
from ...core.projection import Solution
from ...core.seeds import host_generator
from ...core.unrolling.optimizers import as_torch_optimizer
from ...core.vectors import Space
from ..inputs import map_inputs, shapes
from .base import Adaptation, Method, MethodResult, StackProblem
from .head_solvers import HeadProducts, fit_custom, fit_logistic, ridge_operator
from .losses import target_matrix, weighted_targets
from .unrolling import unroll


def _log_parameter(value: float, learn: bool) -> nn.Parameter:
    return nn.Parameter(torch.tensor(math.log(value)), requires_grad=learn)


def _embed_episodes(problem: StackProblem) -> Tensor:
    """Embeds the support and the queries in one pass, or in two if their shapes differ, as those of texts may."""
    network, (support, _, query, _) = problem.network, problem.stack
    if shapes(support, 2) == shapes(query, 2):
        return network.each(map_inputs(lambda *parts: torch.cat(parts, 1), support, query), problem.seeds)
    half, query_seeds = replace(network, stats_weight=network.stats_weight / 2), [seed + 1 for seed in problem.seeds]
    first, second = (
        (None, None) if network.sharded else (half.each(support, problem.seeds), half.each(query, query_seeds))
    )
    if first is None or second is None or first.shape[2] != second.shape[2]:
        cause = (
            "A sharded backbone takes them in one pass" if network.sharded else "Their features differ in number too"
        )
        raise BilevelError(
            f"The support's inputs have the shape {shapes(support, 2)}, and the queries' "
            f"{shapes(query, 2)}. {cause}: pad both to one length."
        )
    return torch.cat([first, second], 1)


class HeadMethod(Method):
    """The abstract base class of methods with a head. It prepares the features, and scales the class scores."""

    shardable = True
    _fixed: tuple[str, ...] = ()  # the names of the values that are not learnt

    def __init__(self, scale: float, learn_scale: bool, normalize: bool, bias: bool) -> None:
        super().__init__()
        with Checks(self) as check:
            check.positive(scale=scale)
        self.log_scale = _log_parameter(scale, learn_scale)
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
        if not type(self).__init__.__module__.startswith("bilevel_lightning."):  # a subclass may set the value
            return True
        args, kwargs = self._built_with
        return name in inspect.signature(type(self).__init__).bind(self, *args, **kwargs).arguments

    def _features(self, problem: StackProblem) -> tuple[Tensor, Tensor]:
        """Returns the prepared features of the support and of the queries."""
        features, shots = self.prepared(_embed_episodes(problem)), problem.support_targets.shape[1]
        support, query = features.split([shots, features.shape[1] - shots], 1)
        return support, query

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


class LogisticHead(HeadMethod):
    """The default method, which fits a logistic regression to the backbone's features in each episode.

    Choose it for classification unless you have a reason not to. The head W is solved exactly on the features φ:

        g = lower_loss(φ·W, support targets) + (λ/2C)·‖W‖²,     f = upper_loss(scale·φ·W, query targets)

    C is the number of outputs. Dividing by it keeps the scores calibrated when the number of classes changes.

    The solve and the Hessian-vector products touch only the head, so the hypergradient costs one backward
    pass through the backbone. For that, `max_cross_norm` bounds the mixed derivative in the support
    features, not in the backbone's weights. Keep `mu` below λ/C, the least eigenvalue.

    Args:
        penalty: The weight of the head's penalty (λ). A larger one makes the head more like class means, which suits
            few or noisy examples.
        scale: Multiplies the queries' class scores. A larger one makes the probabilities more confident. Regression has
            none.
        learn_penalty: Whether training learns the penalty too.
        learn_scale: Whether training learns the scale too.
        normalize: Scales each feature vector to length 1, so that only its direction counts. Turn it off for
            regression.
        bias: Gives the head an offset, by appending a constant feature. Turn it on for regression.

    Examples:
        >>> model = bl.EpisodicModule(nn.Linear(2, 16), bl.LogisticHead())
        >>> support, labels = torch.tensor([[3.0, 0.0], [0.0, 3.0]]), torch.tensor([0, 1])
        >>> model(support, labels, torch.tensor([[0.2, 2.5]])).argmax(1)
        tensor([1])
    """

    implicit = True

    def __init__(
        self,
        penalty: float = 2.0,
        scale: float = 7.0,
        learn_penalty: bool = False,
        learn_scale: bool = True,
        normalize: bool = True,
        bias: bool = False,
    ) -> None:
        super().__init__(scale, learn_scale, normalize, bias)
        with Checks(self) as check:
            check.positive(penalty=penalty)
        self.log_penalty = _log_parameter(penalty, learn_penalty)
        self._fixed += () if learn_penalty else ("penalty",)

    def _solve(self, support: Tensor, problem: StackProblem, weighted: tuple[Tensor, Tensor] | None = None) -> Tensor:
        with torch.no_grad(), exact_matmuls():  # under TF32 the solver would never meet its tolerance
            return self._minimiser(support, problem, weighted)

    def _minimiser(self, support: Tensor, problem: StackProblem, weighted: tuple[Tensor, Tensor] | None) -> Tensor:
        support, penalty, targets = support.detach(), self.log_penalty.exp() / problem.width, problem.support_targets
        if problem.custom_lower:

            def loss(fit: Callable[..., Tensor], features: Tensor, labels: Tensor, head: Tensor) -> Tensor:
                return fit(features @ head, labels) + penalty / 2 * head.square().sum()

            episodes = enumerate(zip(support.split(1), targets.split(1), strict=True))
            losses = [partial(loss, problem.lower_loss_of(index), *episode) for index, episode in episodes]
            return fit_custom(losses, support.new_zeros(len(support), support.shape[-1], problem.width))
        target_rows, weights = weighted or weighted_targets(targets, support, problem.width)
        if self.squared or not problem.classifies:
            return ridge_operator(support, weights, penalty) @ target_rows
        return fit_logistic(support, target_rows, weights, penalty)

    def predict(self, problem: StackProblem) -> Tensor:
        support, query = self._features(problem)
        return self.scaled(query @ self._solve(support, problem), problem)

    def adaptation(self, problem: StackProblem) -> Adaptation:
        return self.linear(self._solve(self._features(problem)[0], problem)[0], problem)

    def differentiate(self, problem: StackProblem) -> MethodResult:
        support, query = self._features(problem)
        with exact_matmuls():
            return self._implicit_result(support, query, problem)

    def _implicit_result(self, support: Tensor, query: Tensor, problem: StackProblem) -> MethodResult:
        weighted = None if problem.custom_lower else weighted_targets(problem.support_targets, support, problem.width)
        head = self._solve(support, problem, weighted).requires_grad_()
        outputs = self.scaled(query @ head, problem)
        upper_loss = problem.upper_loss(outputs, problem.query_targets)
        (upper_grad,) = torch.autograd.grad(upper_loss, head, retain_graph=True)
        inputs = support.flatten(1)
        if self.log_penalty.requires_grad:
            inputs = torch.cat([inputs, self.log_penalty.expand(len(inputs), 1)], 1)
        if weighted is None:
            solution, lower_loss, in_loss = self._by_autograd(
                inputs, support.shape, head, upper_grad.flatten(1), problem
            )
            surrogate = upper_loss - in_loss
        else:
            solution, lower_loss = self._in_closed_form(support, head, weighted, upper_grad.flatten(1), problem)
            surrogate = upper_loss
        return MethodResult(surrogate - (inputs * solution.correction).sum(), outputs, upper_loss, lower_loss, solution)

    @torch.no_grad()
    def _in_closed_form(
        self, support: Tensor, head: Tensor, weighted: tuple[Tensor, Tensor], upper_grad: Tensor, problem: StackProblem
    ) -> tuple[Solution, Tensor]:
        penalty, size = self.log_penalty.exp() / problem.width, upper_grad.shape[1]
        problem.projection.check_size(support[0].numel(), size)
        squared = self.squared or not problem.classifies
        products = HeadProducts(support, head, *weighted, penalty, squared, self.log_penalty.requires_grad)
        generator = host_generator(problem.seed)
        return problem.projection.decompose_in_place(products.write, upper_grad, generator, Space(size)), products.loss

    def _by_autograd(
        self, inputs: Tensor, shape: torch.Size, head: Tensor, upper_grad: Tensor, problem: StackProblem
    ) -> tuple[Solution, Tensor, Tensor]:
        """Returns the solution, the lower loss, and the `implicit_term` in that loss's own parameters."""
        size, lower_losses = shape[1:].numel(), []

        def lower_loss(x: Tensor, y: Tensor) -> Tensor:
            features, penalty = x, self.log_penalty.exp()
            if x.shape[1] > size:
                features, penalty = x[:, :size], x[:, size:].exp()
            fit = problem.lower_loss(features.view(shape) @ y.view(head.shape), problem.support_targets)
            lower_losses.append(fit + (penalty / (2 * problem.width) * y * y).sum())
            return lower_losses[-1]

        rows, projection = head.flatten(1), problem.projection
        solution = solve_batch(lower_loss, inputs, rows, upper_grad, projection, problem.seed)
        return solution, lower_losses[0], implicit_term(lower_loss, inputs, rows, lower_losses[0], solution, projection)


class RidgeHead(LogisticHead):
    """A method that fits a ridge regression to the backbone's features in each episode.

    Choose it for regression. It is `LogisticHead` with a squared lower loss, and takes classes as one-hot targets.

    Examples:
        >>> model = bl.EpisodicModule(nn.Linear(2, 16), bl.RidgeHead())
        >>> support, labels = torch.tensor([[3.0, 0.0], [0.0, 3.0]]), torch.tensor([0, 1])
        >>> model(support, labels, torch.tensor([[0.2, 2.5]])).argmax(1)
        tensor([1])
    """

    squared = True


class ANIL(HeadMethod):
    """A method that adapts a linear head by a few gradient steps, and differentiates through them.

    Choose it as a baseline. `LogisticHead` solves the same head exactly, at about the same cost.

    Args:
        steps: The number of inner gradient steps. More fit the support better, and take more memory.
        lr: The inner step size for each class, so that it holds when the number of classes changes.
        scale: Multiplies the queries' class scores. A larger one makes the probabilities more confident.
        learn_scale: Whether training learns that scale too.
        normalize: Scales each feature vector to length 1, so that only its direction counts. Turn it off for
            regression.
        bias: Gives the head an offset, by appending a constant feature. Turn it on for regression.
        optimizer: Takes those steps, as in `MAML`. With one, `lr` is its step size, whatever the number of classes.

    Examples:
        >>> model = bl.EpisodicModule(nn.Linear(2, 16), bl.ANIL())
        >>> support, labels = torch.tensor([[3.0, 0.0], [0.0, 3.0]]), torch.tensor([0, 1])
        >>> model(support, labels, torch.tensor([[0.2, 2.5]])).argmax(1)
        tensor([1])
    """

    def __init__(
        self,
        steps: int = 5,
        lr: float = 0.2,
        scale: float = 6.0,
        learn_scale: bool = True,
        normalize: bool = True,
        bias: bool = False,
        optimizer: TorchOptimizer | None = None,
    ) -> None:
        super().__init__(scale, learn_scale, normalize, bias)
        with Checks(self) as check:
            check.count(steps=steps)
            check.positive(lr=lr)
        self.steps, self.lr = steps, lr
        self.optimizer = None if optimizer is None else as_torch_optimizer(optimizer)

    def _unrolled(self, support: Tensor, problem: StackProblem) -> tuple[Tensor, Tensor]:
        start = support.new_zeros(len(support), support.shape[-1], problem.width)
        with exact_matmuls():
            (head,), lower_loss = unroll(
                lambda point: problem.lower_loss(support @ point[0], problem.support_targets),
                [start],
                self.steps,
                [self.lr if self.optimizer else self.lr * problem.width],
                optimizer=self.optimizer,
            )
        return head, lower_loss

    def _adapt(self, problem: StackProblem) -> tuple[Tensor, Tensor]:
        support, query = self._features(problem)
        head, lower_loss = self._unrolled(support, problem)
        return self.scaled(query @ head, problem), lower_loss

    def adaptation(self, problem: StackProblem) -> Adaptation:
        return self.linear(self._unrolled(self._features(problem)[0], problem)[0][0], problem)

    def predict(self, problem: StackProblem) -> Tensor:
        return self._adapt(problem)[0]

    def differentiate(self, problem: StackProblem) -> MethodResult:
        outputs, lower_loss = self._adapt(problem)
        upper_loss = problem.upper_loss(outputs, problem.query_targets)
        return MethodResult(upper_loss, outputs, upper_loss, lower_loss)


class ProtoNet(HeadMethod):
    """A method that gives a query the class whose mean features are nearest, as prototypical networks do.

    Choose it as a strong and cheap baseline for classification. It has no lower problem to solve.

    Args:
        scale: Multiplies the queries' class scores. A larger one makes the probabilities more confident.
        learn_scale: Whether training learns that scale too.
        normalize: Scales each feature vector to length 1, so that only its direction counts.

    Examples:
        >>> model = bl.EpisodicModule(nn.Linear(2, 16), bl.ProtoNet())
        >>> support, labels = torch.tensor([[3.0, 0.0], [0.0, 3.0]]), torch.tensor([0, 1])
        >>> model(support, labels, torch.tensor([[0.2, 2.5]])).argmax(1)
        tensor([1])
    """

    def __init__(self, scale: float = 3.0, learn_scale: bool = True, normalize: bool = True) -> None:
        super().__init__(scale, learn_scale, normalize, bias=False)

    def _linear(self, support: Tensor, problem: StackProblem) -> tuple[Tensor, Tensor]:
        """Returns −‖query − prototype‖² as a matrix and an offset, without ‖query‖², which all classes share."""
        if not problem.classifies or problem.custom_lower:
            raise BilevelError("ProtoNet only classifies, and has no lower loss. Use RidgeHead, ANIL, IMAML or MAML.")
        members = target_matrix(problem.support_targets, support, problem.width)
        prototypes = members.mT @ support / members.sum(1).clamp_min(1).unsqueeze(-1)
        return 2 * prototypes.mT, -prototypes.square().sum(-1).unsqueeze(1)

    def predict(self, problem: StackProblem) -> Tensor:
        support, query = self._features(problem)
        matrix, offset = self._linear(support, problem)
        return self.scaled(query @ matrix + offset, problem)

    def adaptation(self, problem: StackProblem) -> Adaptation:
        matrix, offset = self._linear(self._features(problem)[0], problem)
        return self.linear(matrix[0], problem, offset[0, 0])

    def differentiate(self, problem: StackProblem) -> MethodResult:
        outputs = self.predict(problem)
        upper_loss = problem.upper_loss(outputs, problem.query_targets)
        return MethodResult(upper_loss, outputs, upper_loss, torch.zeros_like(upper_loss))
