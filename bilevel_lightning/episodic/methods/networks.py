"""Methods that adapt the whole network, whose initialisation is the upper variable."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from ...core.derivatives import parameters_of, partials
from ...core.errors import Checks
from ...core.hypergradient import implicit_term, solve_batch
from ...core.mirrors import TorchOptimizer
from ...core.unrolling.optimizers import as_torch_optimizer
from ...runtime.precision import working_like
from .base import MethodResult, StackProblem
from .learner import Learner, WholeNetwork
from .unrolling import unroll


class MAML(WholeNetwork):
    """A method that adapts the whole network by a few gradient steps, and differentiates through them.

    Choose it when new features are needed for each episode, and a new head is not enough.

    Args:
        steps: The number of inner gradient steps. Memory grows with them, unless it is `first_order`.
        lr: The inner step size. Lower it if the loss on the queries jumps.
        head: Adds a linear head that starts each episode at zero, and so fits any number of classes. Without it the
            backbone's outputs are the predictions, in any shape, and `scale`, `normalize` and `bias` do nothing.
        scale: The initial value of the learnt factor on the queries' class scores.
        normalize: Scales each feature vector to length 1, so that only its direction counts. Turn it off for
            regression.
        bias: Gives the head an offset, by appending a constant feature. Turn it on for regression.
        first_order: Takes the inner gradients as constants. That is quicker and less exact, and needs no second
            derivative. It cannot train parameters that only the lower loss uses, and refuses them.
        learn_lr: Learns an inner step size for each element of the adapted weights, and one for the head, as Meta-SGD
            does.
        layers: The backbone's layers or parameters that adapt, by name or pattern. The default is all, and fewer are
            quicker. The others are still meta-learnt.
        optimizer: Takes the inner steps, at `lr`, and starts afresh in each episode. SGD, Adam, AdamW, RMSprop and
            Adagrad can be differentiated. The default is plain gradient descent.

    Examples:
        >>> model = bl.EpisodicModule(nn.Linear(2, 16), bl.MAML(lr=0.05, optimizer=bl.TorchOptimizer("Adam")))
        >>> support, labels = torch.tensor([[3.0, 0.0], [0.0, 3.0]]), torch.tensor([0, 1])
        >>> model(support, labels, torch.tensor([[0.2, 2.5]])).argmax(1)
        tensor([1])
    """

    def __init__(
        self,
        steps: int = 3,
        lr: float = 0.2,
        head: bool = True,
        scale: float = 20.0,
        normalize: bool = True,
        bias: bool = False,
        first_order: bool = False,
        learn_lr: bool = False,
        layers: list[str] | None = None,
        optimizer: TorchOptimizer | None = None,
    ) -> None:
        super().__init__(steps, lr, head, scale, normalize, bias, layers)
        self.first_order, self.learn_lr = first_order, learn_lr
        self.optimizer = None if optimizer is None else as_torch_optimizer(optimizer)
        self.lrs = nn.ParameterDict()

    def attach(self, backbone: nn.Module) -> None:
        super().attach(backbone)
        self.sync_parameters(backbone)
        if self.learn_lr and self.head and "head" not in self.lrs:
            like = working_like(backbone) if any(True for _ in backbone.parameters()) else self.log_scale
            self.lrs["head"] = self._step_sizes(like.new_empty(()))

    def sync_parameters(self, backbone: nn.Module, *, drop_unused: bool = False) -> None:
        for name, weight in backbone.named_parameters() if self.learn_lr else ():
            key = _key(name)
            if weight.requires_grad and key not in self.lrs and self.adapts(name):
                self.lrs[key] = self._step_sizes(weight)
            elif (
                drop_unused
                and not weight.requires_grad
                and key in self.lrs
                and (self.lrs[key] - self.lr).abs().max() < 1e-7
            ):
                del self.lrs[key]

    def _step_sizes(self, weight: Tensor) -> nn.Parameter:
        device = "cpu" if weight.is_meta else weight.device
        return nn.Parameter(torch.full(weight.shape, self.lr, dtype=weight.dtype, device=device))

    def add_stored_parameters(self, state_dict: Mapping[str, Any], prefix: str) -> None:
        start = f"{prefix}lrs."
        stored = {key.removeprefix(start): value for key, value in state_dict.items() if key.startswith(start)}
        if self.learn_lr and stored and list(stored) != list(self.lrs):
            current, self.lrs = self.lrs, nn.ParameterDict()
            for key, value in stored.items():
                self.lrs[key] = current[key] if key in current else self._step_sizes(value.to(self.log_scale))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *others: Any) -> None:
        self.add_stored_parameters(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *others)

    def _unrolled(self, learner: Learner) -> tuple[Sequence[Tensor], Tensor]:
        keys = [*map(_key, learner.names), *(["head"] if self.head else [])]
        sizes = [self.lrs.get(key, self.lr) for key in keys]
        return unroll(
            learner.support_loss,
            learner.start,
            self.steps,
            sizes,
            first_order=self.first_order,
            optimizer=self.optimizer,
        )

    def inner_solution(self, learner: Learner) -> Sequence[Tensor]:
        return self._unrolled(learner)[0]

    def differentiate(self, problem: StackProblem) -> MethodResult:
        learner = Learner(replace(problem, network=replace(problem.network, twice=not self.first_order)), self)
        weights, lower_loss = self._unrolled(learner)
        outputs = self.scaled(learner.query_outputs(weights), problem)
        if self.first_order:
            learner.require_adapted_graph(outputs, learner.names)
        upper_loss = problem.upper_loss(outputs, problem.query_targets)
        return MethodResult(upper_loss, outputs, upper_loss, lower_loss)


def _key(name: str) -> str:
    return f"backbone/{name.replace('.', '/')}"


def _flatten(parts: Sequence[Tensor]) -> Tensor:
    return torch.cat([part.reshape(len(part), -1) for part in parts], 1)


def _unflatten(rows: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    chunks = rows.split([part.shape[1:].numel() for part in like], 1) if like else ()
    return [chunk.view(part.shape) for chunk, part in zip(chunks, like, strict=True)]


def _flat_gradient(
    output: Tensor, weights: Sequence[Tensor], direction: Tensor | None = None, *, retain: bool = False
) -> Tensor:
    pairs = zip(partials(output, weights, direction, retain=retain), weights, strict=True)
    return _flatten([torch.zeros_like(like) if part is None else part.to_dense() for part, like in pairs])


class IMAML(WholeNetwork):
    """Implicit MAML, which adapts the whole network in each episode and keeps it close to where it started.

    Choose it over `MAML` for many inner steps: its hypergradient needs only the last iterate, so memory does not grow
    with them. The lower loss is the support's loss + (λ/2)·‖y − x‖². Give the solver's projection `mu` = λ, which
    treats negative curvature as none.

    Args:
        steps: The number of inner gradient steps. More make the hypergradient more exact.
        lr: The largest inner step size. A step is shorter where the last one met more curvature than 1/lr.
        penalty: How firmly the network is held at its start (λ). Lower it to let it adapt further.
        head: Adds a linear head that starts each episode at zero, and so fits any number of classes. Without it the
            backbone's outputs are the predictions, in any shape, and `scale`, `normalize` and `bias` do nothing.
        scale: The initial value of the learnt factor on the queries' class scores.
        normalize: Scales each feature vector to length 1, so that only its direction counts. Turn it off for
            regression.
        bias: Gives the head an offset, by appending a constant feature. Turn it on for regression.
        layers: The backbone's layers or parameters that adapt, by name or pattern. The default is all, and fewer are
            quicker. The others are still meta-learnt.

    Examples:
        >>> model = bl.EpisodicModule(nn.Linear(2, 16), bl.IMAML())
        >>> support, labels = torch.tensor([[3.0, 0.0], [0.0, 3.0]]), torch.tensor([0, 1])
        >>> model(support, labels, torch.tensor([[0.2, 2.5]])).argmax(1)
        tensor([1])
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
        layers: list[str] | None = None,
    ) -> None:
        super().__init__(steps, lr, head, scale, normalize, bias, layers)
        with Checks(self) as check:
            check.positive(penalty=penalty)
        self.penalty = penalty

    def inner_solution(self, learner: Learner) -> list[Tensor]:
        point = centre = _flatten(learner.start).detach()
        lr, previous = centre.new_full((len(centre), 1), self.lr), None
        for _ in range(self.steps):
            weights = [view.detach().requires_grad_() for view in _unflatten(point, learner.start)]
            with torch.enable_grad():
                gradient = _flat_gradient(learner.support_loss(weights), weights)
            if previous is not None:
                step_norm, gradient_change = (
                    (now - old).norm(dim=1, keepdim=True) for now, old in zip((point, gradient), previous, strict=True)
                )
                # fmin ignores the 0/0 of a point that no longer moves.
                lr = torch.fmin(step_norm / gradient_change, 2 * lr).clamp(max=self.lr)
            previous = point, gradient
            point = point.addcmul(gradient, -lr).lerp_(centre, 1 - 1 / (1 + lr * self.penalty))
        return [view.detach() for view in _unflatten(point, learner.start)]

    def differentiate(self, problem: StackProblem) -> MethodResult:
        network = replace(problem.network)
        learner = Learner(replace(problem, network=network), self)
        weights = [weight.requires_grad_() for weight in self.inner_solution(learner)]
        others = [weight.detach().requires_grad_() for weight in learner.others.values()]
        # The graph is cut at the scores, so that the queries' activations are freed before the solve.
        scores = learner.query_outputs(weights, others)
        learner.require_adapted_graph(scores, [*learner.names, *learner.others])
        detached_scores = scores.detach().requires_grad_()
        outputs = self.scaled(detached_scores, problem)
        upper_loss = problem.upper_loss(outputs, problem.query_targets)
        (score_grad,) = partials(upper_loss, [detached_scores], retain=True)
        has_further_parameters = bool(parameters_of(scores))  # such as those of a subclass's `prepared`
        upper_grads = _flat_gradient(scores, [*weights, *others], score_grad, retain=has_further_parameters)
        solved, upper = _flatten(weights).detach(), _flatten([*learner.start, *learner.others.values()])
        size, lower_losses = solved.shape[1], []
        if problem.projection.products == "difference":
            network.twice, network.mixed = False, None

        def lower_loss(x: Tensor, y: Tensor) -> Tensor:
            centre, rest = x.split([size, x.shape[1] - size], 1) if others else (x, x)
            fit = learner.support_loss(_unflatten(y, weights), _unflatten(rest, others))
            lower_losses.append(fit + self.penalty / 2 * (y - centre).square().sum())
            return lower_losses[-1]

        solution = solve_batch(lower_loss, upper, solved, upper_grads[:, :size], problem.projection, problem.seed)
        # The probes leak a little into weights that no loss uses, and an adaptive mirror would magnify that.
        touched = _unflatten((upper_grads[:, :size] != 0) | (solved != upper[:, :size]), weights)
        used = torch.cat(
            [flags.any(1, keepdim=True).expand_as(flags) for flags in (p.reshape(len(p), -1) for p in touched)], 1
        )
        hypergradient = torch.cat(
            [-solution.correction[:, :size] * used, upper_grads[:, size:] - solution.correction[:, size:]], 1
        )
        surrogate = upper_loss + (upper * hypergradient).sum()
        if has_further_parameters and score_grad is not None:
            surrogate = surrogate + (scores * score_grad).sum()
        if has_further_parameters or problem.custom_lower:
            surrogate = surrogate - implicit_term(
                lower_loss, upper, solved, lower_losses[0], solution, problem.projection
            )
        return MethodResult(surrogate, outputs, upper_loss, lower_losses[0], solution)
