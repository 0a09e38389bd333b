"""Methods that adapt the whole network, whose initialisation is the upper variable."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ...core.derivatives import gradient, hides
from ...core.errors import BilevelError, Checks
from ...core.hypergradient import solve_batch
from ...core.vectors import flatten, unflatten
from .base import Outcome, Task
from .heads import Head
from .unrolling import unroll


class _WholeNetwork(Head):
    batched = False
    shardable = False

    def __init__(self, steps: int, lr: float, head: bool, scale: float, normalize: bool, bias: bool) -> None:
        super().__init__(scale if head else 1.0, head, normalize, bias)
        with Checks(self) as check:
            check.count(steps=steps)
            check.positive(lr=lr)
        self.steps, self.lr, self.head = steps, lr, head


class Learner:
    """One episode's network as a function of its weights, the last of which may be a head."""

    def __init__(self, task: Task, method: _WholeNetwork) -> None:
        self._task, self._method = task, method
        (self._episode,), (self._seed,) = task.episodes, task.seeds
        named = {name: p for name, p in task.network.backbone.named_parameters() if p.requires_grad}
        self._names = list(named)
        self.start: list[Tensor] = list(named.values())
        with torch.no_grad():
            sample = task.network(self._episode.support_inputs, self._seed, inner=True)
        self._columns: list[int] | slice = slice(None)
        if method.head:
            self.start.append(sample.new_zeros(method.prepared(sample).shape[1], task.width))
        elif task.labels and task.labels[0] >= 0 and task.labels[-1] + 1 == sample.shape[1] != task.width:
            self._columns = list(task.labels)  # the labels name the outputs, and some have no support
        elif sample.shape[1] != task.width and (task.labels or not task.classifies):
            raise BilevelError(
                f"The backbone has {sample.shape[1]} outputs, and the episode needs {task.width}. "
                "Set `head: true`, which fits any number."
            )

    def _outputs(self, weights: Sequence[Tensor], inputs: Tensor, seed: int, inner: bool) -> Tensor:
        outputs = self._task.network(inputs, seed, dict(zip(self._names, weights, strict=False)), inner=inner)
        if self._method.head:  # the root keeps the scores' size when the ways change
            outputs = self._method.prepared(outputs) @ weights[-1] * self._task.width**0.5
        return outputs[None, :, self._columns]

    def support_loss(self, weights: Sequence[Tensor]) -> Tensor:
        outputs = self._outputs(weights, self._episode.support_inputs, self._seed, inner=True)
        return self._task.lower_loss(outputs, self._task.support_targets)

    def query_outputs(self, weights: Sequence[Tensor]) -> Tensor:
        """Before the method's scale."""
        return self._outputs(weights, self._episode.query_inputs, self._seed + 1, inner=False)


class MAML(_WholeNetwork):
    """A baseline: a few gradient steps on the whole network, unrolled through `higher`.

    Args:
        steps: Inner steps. Memory grows with them.
        lr: Their size.
        head: Adds a linear head that starts each episode at zero, and so fits any number of ways.
            Without it, the backbone's outputs are the predictions, and the arguments below do nothing.
        scale: Where the learnt scale on the queries' class scores starts.
        normalize: Gives each feature vector length 1.
        bias: Appends a constant feature.
    """

    def __init__(
        self,
        steps: int = 3,
        lr: float = 0.2,
        head: bool = True,
        scale: float = 20.0,
        normalize: bool = True,
        bias: bool = False,
    ) -> None:
        super().__init__(steps, lr, head, scale, normalize, bias)

    def _adapt(self, task: Task) -> tuple[Tensor, Tensor]:
        learner = Learner(task, self)
        weights, lower_loss = unroll(learner.support_loss, learner.start, self.steps, self.lr)
        return self.scaled(learner.query_outputs(weights), task), lower_loss

    def predict(self, task: Task) -> Tensor:
        return self._adapt(task)[0]

    def differentiate(self, task: Task) -> Outcome:
        outputs, lower_loss = self._adapt(task)
        upper_loss = task.upper_loss(outputs, task.query_targets)
        return Outcome(upper_loss, outputs, upper_loss, lower_loss)


class IMAML(_WholeNetwork):
    """Implicit MAML: g = support loss + (λ/2)·‖y − x‖², with the projected Krylov hypergradient.

    The hypergradient needs only the end of the inner steps, so memory does not grow with them. Here
    ‖G‖ = λ, and `mu` = λ treats the support loss's negative curvature as none.

    Args:
        steps: Proximal gradient steps on g.
        lr: Their largest size. A step is shorter where the last one met more curvature than 1/lr.
        penalty: λ.
        head: Adds a linear head that is drawn towards zero, and so fits any number of ways.
            Without it, the backbone's outputs are the predictions, and the arguments below do nothing.
        scale: Where the learnt scale on the queries' class scores starts.
        normalize: Gives each feature vector length 1.
        bias: Appends a constant feature.
    """

    implicit = True

    def __init__(
        self,
        steps: int = 5,
        lr: float = 0.3,
        penalty: float = 4.0,
        head: bool = True,
        scale: float = 50.0,
        normalize: bool = True,
        bias: bool = False,
    ) -> None:
        super().__init__(steps, lr, head, scale, normalize, bias)
        with Checks(self) as check:
            check.positive(penalty=penalty)
        self.penalty = penalty

    def _solve(self, learner: Learner) -> list[Tensor]:
        shapes = [weight.shape for weight in learner.start]
        point = centre = flatten(learner.start).detach()
        lr, before = centre.new_full((), self.lr), None
        for _ in range(self.steps):
            weights = [view.detach().requires_grad_() for view in unflatten(point, shapes)]
            with torch.enable_grad():
                slope = gradient(learner.support_loss(weights), weights)
            if before is not None:
                # fmin passes over the 0/0 of a point that no longer moves.
                lr = torch.fmin(torch.dist(point, before[0]) / torch.dist(slope, before[1]), 2 * lr).clamp(max=self.lr)
            before = point, slope
            point = point.addcmul(slope, -lr).lerp_(centre, 1 - 1 / (1 + lr * self.penalty))
        return [view.detach() for view in unflatten(point, shapes)]

    def predict(self, task: Task) -> Tensor:
        learner = Learner(task, self)
        return self.scaled(learner.query_outputs(self._solve(learner)), task)

    def differentiate(self, task: Task) -> Outcome:
        network = replace(task.network)
        learner = Learner(replace(task, network=network), self)
        weights = [weight.requires_grad_() for weight in self._solve(learner)]
        # The graph is cut at the scores, so that the queries' activations are freed before the solve.
        scores = learner.query_outputs(weights)
        if hides(scores.sum(), [weight for weight in learner.start if weight.requires_grad]):
            raise BilevelError(
                "The backbone runs layers again in a backward pass of its own, without the adapted weights. Use "
                "`torch.utils.checkpoint` for that, or a head method."
            )
        cut = scores.detach().requires_grad_()
        outputs = self.scaled(cut, task)
        upper_loss = task.upper_loss(outputs, task.query_targets)
        upper_grad = gradient(scores, weights, gradient(upper_loss, [cut], retain=True).view_as(cut))
        centre, shapes = flatten(learner.start).unsqueeze(0), [weight.shape for weight in weights]
        lower_losses = []
        if task.projection.products == "difference":
            network.twice = network.mixed = False

        def lower_loss(x: Tensor, y: Tensor) -> Tensor:
            fit = learner.support_loss(unflatten(y.view(-1), shapes))
            lower_losses.append(fit + self.penalty / 2 * (y - x).square().sum())
            return lower_losses[-1]

        solution = solve_batch(
            lower_loss,
            centre,
            flatten(weights).unsqueeze(0),
            upper_grad.unsqueeze(0),
            task.projection,
            task.seed,
        )
        # The probes leak a little into weights that no loss uses, and an adaptive mirror would magnify it.
        touched = unflatten((upper_grad != 0) | (flatten(weights) != centre[0]), shapes)
        used = flatten([part.any().expand(part.shape) for part in touched])
        surrogate = upper_loss - (centre * solution.correction * used).sum()
        return Outcome(surrogate, outputs, upper_loss, lower_losses[0], solution)
