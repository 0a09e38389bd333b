"""The base class of heads that minimise a lower loss in each episode, and are differentiated implicitly."""

from abc import abstractmethod
from functools import partial

import torch
from torch import Tensor

from ...core.derivatives import require_scalar
from ...core.hypergradient import implicit_term, solve_batch
from ...core.precision import exact_matmuls
from ...core.projection import Solution
from ...runtime.forward import PassContext
from ...runtime.randomness import reseed
from .base import Adaptation, MethodResult, StackProblem
from .features import EmbeddingMethod
from .head_solvers import fit_custom


class HeadMethod(EmbeddingMethod):
    """The base class of few-shot methods that fit a head W to the features by minimising a loss, in each episode.

        W = argmin lower_loss(W, support, labels) + unlabelled_loss(W, query),     outputs = logits(W, query)

    A subclass must implement `lower_loss`. L-BFGS finds W, and the hypergradient in the features and in the method's
    own parameters comes from the implicit function theorem, with the solver's `projection`. So the loss must be twice
    differentiable in W, and should have a penalty that keeps its curvature above the projection's `mu`.

    Parameters, buffers, dropout, `build`, `prepared`, `transductive` and `regresses` work as in a `FeatureMethod`. Each
    call of the lower loss for one episode draws the same random numbers.

    Examples:
        >>> class SupportVectorHead(bl.HeadMethod):
        ...     def lower_loss(self, head, support, labels):
        ...         signs = 2 * nn.functional.one_hot(labels, head.shape[1]) - 1
        ...         return (1 - signs * (support @ head)).relu().square().mean() + 0.1 * head.square().sum()
        >>> model = bl.EpisodicModule(nn.Identity(), SupportVectorHead())
        >>> support, labels = torch.tensor([[3.0, 0.0], [0.0, 3.0]]), torch.tensor([0, 1])
        >>> model(support, labels, torch.tensor([[0.2, 2.5]])).argmax(1)
        tensor([1])
    """

    implicit = True

    @abstractmethod
    def lower_loss(self, head: Tensor, support: Tensor, labels: Tensor) -> Tensor:
        """Returns the loss that the head of one episode minimises, with its penalty.

        Args:
            head: The head, in the shape of `initial_head`.
            support: The support's features, in the shape (examples, features).
            labels: Their classes, counted from 0, or their regression targets as the episode has them.
        """

    def unlabelled_loss(self, head: Tensor, query: Tensor) -> Tensor:
        """Returns a further term of the lower loss, on the queries' features. It is optional, and `transductive`."""
        return head.new_zeros(())

    def initial_head(self, support: Tensor, targets: Tensor) -> Tensor:
        """Returns the head that the solver starts from. The default is zeros of the shape (features, outputs).

        `targets` has a row for each example, with its one-hot class or its regression targets.
        """
        return support.new_zeros(*support.shape[:-2], support.shape[-1], targets.shape[-1])

    def logits(self, head: Tensor, query: Tensor) -> Tensor:
        """Returns the queries' outputs, in the shape (queries, outputs). The default is `query @ head`."""
        return query @ head

    def predict(self, problem: StackProblem) -> Tensor:
        support, query = self._features(problem)
        return self._outputs(self.logits, self._solve(support, query, problem), query, problem=problem)

    def differentiate(self, problem: StackProblem) -> MethodResult:
        support, query = self._features(problem)
        with exact_matmuls():
            head = self._solve(support, query, problem).requires_grad_()
            outputs = self._outputs(self.logits, head, query, problem=problem)
            upper_loss = problem.upper_loss(outputs, problem.query_targets)
            (upper_grad,) = torch.autograd.grad(upper_loss, head, retain_graph=True)
            solution, lower_loss, term = self._implicit_term(head, support, query, upper_grad.flatten(1), problem)
        return MethodResult(upper_loss - term, outputs, upper_loss, lower_loss, solution)

    def why_not_adapt(self) -> str | None:
        return "A transductive head is fitted to its queries too" if self.transductive else super().why_not_adapt()

    def adaptation(self, problem: StackProblem) -> Adaptation:
        support, query = self._features(problem)
        return self._adaptation_from(self._solve(support, query, problem), support, problem)

    def _adapted_outputs(self, state: Tensor, targets: Tensor, query: Tensor) -> Tensor:
        return self._each(self.logits, state, self.prepared(query))

    def _start(self, support: Tensor, problem: StackProblem) -> Tensor:
        return self._each(self.initial_head, support, self._matrix(problem.support_targets, support, problem))

    def _stack_loss(self, head: Tensor, support: Tensor, query: Tensor, problem: StackProblem) -> Tensor:
        """Returns the sum of the episodes' whole lower losses."""
        self._warn_if_lower_loss_is_ignored(problem)
        losses = []
        for index, seed in enumerate(problem.seeds):
            reseed(seed + 2, head.device)  # as for the module's lower loss
            losses.append(self.lower_loss(head[index], support[index], problem.support_targets[index]))
            losses.append(self.unlabelled_loss(head[index], query[index]))
        return torch.stack([require_scalar(loss, "lower") for loss in losses]).sum()

    @torch.no_grad()
    def _solve(self, support: Tensor, query: Tensor, problem: StackProblem) -> Tensor:
        """Returns the episodes' heads."""
        support, query = support.detach(), query.detach()
        episodes = zip(support.split(1), query.split(1), problem.split(), strict=True)
        losses = [partial(self._stack_loss, support=rows, query=others, problem=one) for rows, others, one in episodes]
        with exact_matmuls():  # under TF32 the solver would never meet its tolerance
            return fit_custom(losses, self._start(support, problem).contiguous())

    def _implicit_term(
        self, head: Tensor, support: Tensor, query: Tensor, upper_grad: Tensor, problem: StackProblem
    ) -> tuple[Solution, Tensor, Tensor]:
        """Returns the projected solution, the lower loss, and a scalar whose gradient is the implicit term."""
        features = torch.cat([support, query], 1) if self.overrides("unlabelled_loss") else support
        inputs, rows, projection, lower_losses = features.flatten(1), head.flatten(1), problem.projection, []
        twice = PassContext(problem.network.traits, head.device, twice=not self.is_bundled)

        def lower_loss(x: Tensor, y: Tensor) -> Tensor:
            parts = self._split(x.view(features.shape), support.shape[1])
            with twice.kernels():
                lower_losses.append(self._stack_loss(y.view(head.shape), *parts, problem))
            return lower_losses[-1]

        solution = solve_batch(lower_loss, inputs, rows, upper_grad, projection, problem.seed)
        in_parameters = implicit_term(lower_loss, inputs, rows, lower_losses[0], solution, projection)
        return solution, lower_losses[0], (inputs * solution.correction).sum() + in_parameters
