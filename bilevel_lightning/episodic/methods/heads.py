"""The bundled methods that fit a linear head to features which are computed once."""

from abc import abstractmethod

import torch
from torch import Tensor

from ...core.errors import BilevelError, Checks
from ...core.mirrors import TorchOptimizer
from ...core.precision import exact_matmuls
from ...core.projection import Solution
from ...core.seeds import host_generator
from ...core.unrolling.optimizers import as_torch_optimizer
from ...core.vectors import Space
from .base import Adaptation, MethodResult, StackProblem
from .features import FeatureMethod
from .head_base import HeadMethod
from .head_solvers import HeadProducts, fit_logistic, ridge_operator
from .losses import support_loss
from .scaled import ScaledMethod, log_parameter
from .unrolling import unroll


class LinearHead(ScaledMethod, HeadMethod):
    """The abstract base class of the bundled heads, whose lower loss is the module's plus a penalty."""

    @abstractmethod
    def _penalty(self, head: Tensor) -> Tensor | float:
        """Returns the penalty of one head, or the sum over a stack of them."""

    def lower_loss(self, head: Tensor, support: Tensor, labels: Tensor) -> Tensor:
        return support_loss(support @ head, labels, squared=self.squared) + self._penalty(head)

    @property
    def _has_own_loss(self) -> bool:
        """Whether a subclass has changed the lower problem, which then does not use the module's loss."""
        return self.overrides("lower_loss", "unlabelled_loss")

    def _stack_loss(self, head: Tensor, support: Tensor, query: Tensor, problem: StackProblem) -> Tensor:
        if self._has_own_loss:
            return super()._stack_loss(head, support, query, problem)
        return problem.lower_loss(support @ head, problem.support_targets) + self._penalty(head)

    def adaptation(self, problem: StackProblem) -> Adaptation:
        if self.overrides("prepared", "logits"):
            return super().adaptation(problem)
        return self.linear(self._solve(*self._features(problem), problem)[0], problem)


class LogisticHead(LinearHead):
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

    batched = True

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
        self.log_penalty = log_parameter(penalty, learn_penalty)
        self._fixed += () if learn_penalty else ("penalty",)

    def _penalty(self, head: Tensor) -> Tensor:
        return self.log_penalty.exp() / (2 * head.shape[-1]) * head.square().sum()

    def _in_closed_form(self, problem: StackProblem) -> bool:
        return not (problem.custom_lower or self._has_own_loss)

    @torch.no_grad()
    def _solve(self, support: Tensor, query: Tensor, problem: StackProblem) -> Tensor:
        if not self._in_closed_form(problem):
            return super()._solve(support, query, problem)
        support, penalty = support.detach(), self.log_penalty.exp() / problem.width
        with exact_matmuls():  # under TF32 the solver would never meet its tolerance
            target_rows, weights = problem.weighted_targets
            if self.squared or not problem.classifies:
                return ridge_operator(support, weights, penalty) @ target_rows
            return fit_logistic(support, target_rows, weights, penalty)

    def _implicit_term(
        self, head: Tensor, support: Tensor, query: Tensor, upper_grad: Tensor, problem: StackProblem
    ) -> tuple[Solution, Tensor, Tensor]:
        if not self._in_closed_form(problem):
            return super()._implicit_term(head, support, query, upper_grad, problem)
        inputs, learns_penalty, size = support.flatten(1), self.log_penalty.requires_grad, upper_grad.shape[1]
        problem.projection.check_size(inputs.shape[1], size)
        if learns_penalty:
            inputs = torch.cat([inputs, self.log_penalty.expand(len(inputs), 1)], 1)
        with torch.no_grad():
            penalty, squared = self.log_penalty.exp() / problem.width, self.squared or not problem.classifies
            products = HeadProducts(support, head, *problem.weighted_targets, penalty, squared, learns_penalty)
            generator = host_generator(problem.seed)
            solution = problem.projection.decompose_in_place(products.write, upper_grad, generator, Space(size))
        return solution, products.loss, (inputs * solution.correction).sum()


class RidgeHead(LogisticHead):
    """A method that fits a ridge regression to the backbone's features in each episode.

    Choose it for regression. It is `LogisticHead` with a squared lower loss, and takes classes as one-hot targets.

    Examples:
        >>> model = bl.EpisodicModule(nn.Linear(2, 16), bl.RidgeHead())
        >>> support, labels = torch.tensor([[3.0, 0.0], [0.0, 3.0]]), torch.tensor([0, 1])
        >>> model(support, labels, torch.tensor([[0.2, 2.5]])).argmax(1)
        tensor([1])
    """

    squared = batched = True


class ANIL(LinearHead):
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

    implicit, batched = False, True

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

    def _penalty(self, head: Tensor) -> float:
        return 0.0

    def _unrolled(self, support: Tensor, query: Tensor, problem: StackProblem) -> tuple[Tensor, Tensor]:
        with exact_matmuls():
            (head,), lower_loss = unroll(
                lambda point: self._stack_loss(point[0], support, query, problem),
                [self._start(support, problem)],
                self.steps,
                [self.lr if self.optimizer else self.lr * problem.width],
                optimizer=self.optimizer,
            )
        return head, lower_loss

    def _solve(self, support: Tensor, query: Tensor, problem: StackProblem) -> Tensor:
        return self._unrolled(support, query, problem)[0]

    def differentiate(self, problem: StackProblem) -> MethodResult:
        support, query = self._features(problem)
        head, lower_loss = self._unrolled(support, query, problem)
        outputs = self._outputs(self.logits, head, query, problem=problem)
        upper_loss = problem.upper_loss(outputs, problem.query_targets)
        return MethodResult(upper_loss, outputs, upper_loss, lower_loss)


class ProtoNet(ScaledMethod, FeatureMethod):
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

    regresses, batched = False, True

    def __init__(self, scale: float = 3.0, learn_scale: bool = True, normalize: bool = True) -> None:
        super().__init__(scale, learn_scale, normalize, bias=False)

    def _linear(self, support: Tensor, targets: Tensor) -> tuple[Tensor, Tensor]:
        """Returns −‖query − prototype‖² as a matrix and an offset, without ‖query‖², which all classes share."""
        prototypes = self.class_means(support, targets)
        return 2 * prototypes.mT, -prototypes.square().sum(-1).unsqueeze(-2)

    def logits(self, support: Tensor, targets: Tensor, query: Tensor) -> Tensor:
        matrix, offset = self._linear(support, targets)
        return query @ matrix + offset

    def _raw_features(self, problem: StackProblem) -> Tensor:
        if problem.custom_lower:
            raise BilevelError("ProtoNet only classifies, and has no lower loss. Use RidgeHead, ANIL, IMAML or MAML.")
        return super()._raw_features(problem)

    def adaptation(self, problem: StackProblem) -> Adaptation:
        if self.overrides("prepared", "logits"):
            return super().adaptation(problem)
        support = self._features(problem)[0]
        matrix, offset = self._linear(support, self._matrix(problem.support_targets, support, problem))
        return self.linear(matrix[0], problem, offset[0, 0])
