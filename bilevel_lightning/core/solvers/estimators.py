"""The paper's step: the large and small batch recursion, on five estimates or on w itself, and what follows it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from ..problems import EpisodicProblem, Problem, SharedProblem
from ..projection import Solution, Subspace
from ..seeds import host_generator
from ..vectors import Point, combination
from .base import Solver, SolverState, Stride, Update
from .stability.oscillation import AUTO_SHARE, WatchedState, advise, bouncing, is_euclidean, watch

Memory = dict[str, Tensor]

_CARRY_DECAY = 0.9  # how fast a carry that sets itself forgets
_CURVATURE_DECAY = 0.8  # at each large step
_KEPT = ("basis", "mu")  # of a large step, for small steps that carry nothing else


class Past(NamedTuple):
    """What a small step takes over from the step before."""

    memory: Memory
    point: Point | None  # None when the carry is 0 and nothing is to be learnt from a second pass
    carry: float


@dataclass
class GradientEstimate:
    """One step's gradients. Every worker holds the same one."""

    gradients: Point  # (w, v) or (w,)
    memory: Memory
    diagnostics: dict[str, Tensor] = field(default_factory=dict)
    eigenvalues: Tensor | None = None
    curvature: Tensor | None = None  # as in `Solution`


class Estimator(Protocol):
    """A problem that also gives the paper's estimates."""

    def large(self, point: Point, guess: Tensor | None = None) -> GradientEstimate: ...

    def small(self, point: Point, past: Past) -> GradientEstimate: ...


def _recur(
    problem: Problem,
    evaluate: Callable[[Point], Sequence[Tensor]],
    point: Point,
    past: Past,
    names: Sequence[str],
    vectors: int,
) -> tuple[list[Tensor], dict[str, Tensor]]:
    """eₜ = ê(xₜ) + α·(eₜ₋₁ − ê(xₜ₋₁)) for each of `names`, then whatever else `evaluate` returns.

    The first `vectors` of them lie in the problem's last space. It also gives the two inner products whose
    ratio is the α of least variance for the first. The current point is evaluated last, so that it stays loaded.
    When the past's point is the current one, this is a running mean, and takes one pass.
    """
    if past.point is None or past.point is point:
        parts = evaluate(point)
        now = problem.total(parts[:vectors], parts[vectors:])
        for estimate, name in zip(now, names if past.point else (), strict=False):
            estimate.lerp_(past.memory[name], past.carry)
        return now, {}
    old, new = evaluate(past.point)[: len(names)], evaluate(point)
    sums = iter(problem.total([*old[:vectors], *new[:vectors]], [*old[vectors:], *new[vectors:]]))
    before, now = [next(sums) for _ in range(vectors)], [next(sums) for _ in range(vectors)]
    before += [next(sums) for _ in names[vectors:]]
    now += sums
    noises = [estimate.sub_(past.memory[name]) for estimate, name in zip(before, names, strict=True)]
    space = problem.spaces[-1]
    moments = {"covariance": space.dot(now[0], noises[0]), "variance": space.dot(noises[0], noises[0])}
    for estimate, noise in zip(now, noises, strict=False):
        estimate.add_(noise, alpha=-past.carry)
    return now, moments


class EpisodicEstimator(EpisodicProblem):
    """The recursion on w."""

    def large(self, point: Point, guess: Tensor | None = None) -> GradientEstimate:
        return self._estimate(self.hypergradient(point), {})

    def small(self, point: Point, past: Past) -> GradientEstimate:
        return self._estimate(*_recur(self, self._part, point, past, ["hypergradient"], 1))

    def _estimate(self, totals: Sequence[Tensor], moments: dict[str, Tensor]) -> GradientEstimate:
        hypergradient, means = totals
        diagnostics = dict(zip(self.names, means, strict=True)) | moments
        return GradientEstimate((hypergradient,), {"hypergradient": hypergradient}, diagnostics)


class SharedEstimator(SharedProblem):
    """Algorithm 2's five estimates u, v, h, G and H, with G and H inside the large batch's subspace.

    Workers average first and project afterwards: the mean of their own solutions is another number.
    """

    def large(self, point: Point, guess: Tensor | None = None) -> GradientEstimate:
        upper_loss, direct, upper_grad = self.upper(point, summed=False)
        curvature = self.curvature(point, summed=False)
        upper_grad, direct, upper_loss = curvature.total([upper_grad], [direct, upper_loss])
        generator = host_generator(self.seed)
        space, projection = self.spaces[1], self.projection
        solution = projection.decompose_in_place(curvature.write_products, upper_grad, generator, space, guess)
        keeps_solution = projection.warm or projection.keep == 0
        solved = combination(solution.coordinates, solution.subspace.basis) if keeps_solution else None
        solution = solution._replace(subspace=projection.shrink(solution))
        estimate = self._estimate(solution, direct, curvature.gradient, curvature.loss, upper_loss)
        if projection.keep == 0:
            estimate.memory = dict(zip(("hypergradient", "lower_grad"), estimate.gradients, strict=True))
        if solved is not None:
            estimate.memory["guess"] = solved
        estimate.eigenvalues, estimate.curvature = solution.eigenvalues, solution.curvature
        return estimate

    def small(self, point: Point, past: Past) -> GradientEstimate:
        if self.projection.keep == 0:
            return self._with_the_same_solution(point, past)
        basis, names = past.memory["basis"], ("lower_grad", "upper_grad", "direct", "hessian", "cross")
        totals, moments = _recur(self, lambda at: self._all_five(at, basis), point, past, names, 2)
        lower_grad, upper_grad, direct, hessian, cross, lower_loss, upper_loss = totals
        subspace = Subspace(basis, hessian, cross)
        solution = self.projection.solve_in_place(subspace, upper_grad, self.spaces[1], past.memory.get("mu"))
        # The spectrum is the large batch's to report: here it is a clamped one plus a difference.
        clips = {name: solution.diagnostics[name] for name in ("upper_grad_clipped", "cross_clipped")}
        estimate = self._estimate(solution._replace(diagnostics=clips), direct, lower_grad, lower_loss, upper_loss)
        estimate.diagnostics |= moments
        estimate.memory |= {name: value for name, value in past.memory.items() if name == "guess"}
        return estimate

    def _with_the_same_solution(self, point: Point, past: Past) -> GradientEstimate:
        """The recursion on v and on w = u − G·z."""
        solved, names = past.memory["guess"], ("lower_grad", "hypergradient")

        def evaluate(at: Point) -> list[Tensor]:
            upper_loss, direct, _ = self.upper(at, summed=False)
            lower_loss, lower_grad, mixed = self.mixed(at, solved)
            return [lower_grad, direct - mixed, lower_loss, upper_loss]

        (lower_grad, hypergradient, *losses), moments = _recur(self, evaluate, point, past, names, 1)
        memory = {"lower_grad": lower_grad, "hypergradient": hypergradient, "guess": solved}
        return GradientEstimate((hypergradient, lower_grad), memory, self._logs(lower_grad, *losses) | moments)

    def _logs(self, lower_grad: Tensor, lower_loss: Tensor, upper_loss: Tensor) -> dict[str, Tensor]:
        norm = self.spaces[1].norm(lower_grad)[0]
        return {"train/lower_loss": lower_loss, "train/upper_loss": upper_loss, "solver/lower_grad_norm": norm}

    def _all_five(self, point: Point, basis: Tensor) -> list[Tensor]:
        upper_loss, direct, upper_grad = self.upper(point, summed=False)
        lower_loss, lower_grad, hessian, cross = self.restricted(point, basis)
        return [lower_grad, upper_grad, direct, hessian, cross, lower_loss, upper_loss]

    def _estimate(
        self, solution: Solution, direct: Tensor, lower_grad: Tensor, lower_loss: Tensor, upper_loss: Tensor
    ) -> GradientEstimate:
        memory = {"direct": direct, "lower_grad": lower_grad, "upper_grad": solution.upper_grad}
        diagnostics = self._logs(lower_grad, lower_loss, upper_loss)
        diagnostics |= {f"projection/{name}": value for name, value in solution.diagnostics.items()}
        if solution.mu is not None:
            memory["mu"], diagnostics["projection/mu"] = solution.mu, solution.mu[0]
        return GradientEstimate(
            (direct - solution.correction, lower_grad), memory | solution.subspace._asdict(), diagnostics
        )


@dataclass(frozen=True)
class PaperState(WatchedState):
    """The estimates that a small step corrects, and the running means."""

    VECTORS: ClassVar = {
        **WatchedState.VECTORS,
        **{"hypergradient": 0, "momentum": 0, "lower_grad": 1, "upper_grad": 1, "basis": 1, "guess": 1},
    }
    POINTS: ClassVar = ("output", "previous")

    memory: Memory = field(default_factory=dict)
    previous: Point | None = None  # where those estimates were taken
    momentum: Tensor | None = None
    covariance: float = 0.0  # the automatic carry is the ratio of these two
    variance: float = 0.0
    anchored: bool = True  # whether every step since the large batch has carried something over
    lower_lr: float = 0.0  # the automatic one
    curvature: float = 0.0  # the largest that recent spectra have shown
    hidden_curvature: float = 0.0  # one that only the moves of y have shown


class PaperStep(Solver):
    """The rule of AdaPAG and AdaVSPAG, which differ only in their batches and in `_past`."""

    State: ClassVar[type[SolverState]] = PaperState
    shardable: ClassVar[bool] = True

    def update(self, problem: Estimator, point: Point, state: PaperState, stride: Stride) -> Update:
        past = self._past(state) if stride.step else None
        estimate = problem.large(point, state.memory.get("guess")) if past is None else problem.small(point, past)
        # What the next step will not need is let go before the mirrors take memory of their own.
        goes_on = self._past(replace(state, step=state.step + 1)) is not None
        carries = goes_on and getattr(self, "carry", 1.0) != 0
        kept = ("guess", *_KEPT) if goes_on else ("guess",)
        estimate.memory = {name: value for name, value in estimate.memory.items() if carries or name in kept}
        direction = hypergradient = stride.clipped(estimate.gradients[0], 0)
        if self.momentum:
            weight = (1 - self.momentum) / (1 - self.momentum ** (stride.step + 1))  # a debiased running mean
            direction = hypergradient if state.momentum is None else state.momentum.lerp(hypergradient, weight)
        results = [stride.upper(point[0], hypergradient, direction, state.mirrors[0])]
        diagnostics: dict[str, Tensor | float] = {**estimate.diagnostics}
        if len(point) == 2:
            space = stride.problem.spaces[1]
            if self.lower_lr == "auto" and estimate.curvature is not None:
                state = _with_lower_lr(state, estimate, space.norm(point[1])[0])
                stride = replace(stride, lower_lr=state.lower_lr)
            results.append(stride.lower(point[1], estimate.gradients[1], state.mirrors[1]))
            if is_euclidean(self):
                state, moves = watch(state, point[1], results[1][0], space)
                diagnostics |= moves
        moved, mirrors = zip(*results, strict=True)
        diagnostics["solver/hypergradient_norm"] = stride.problem.spaces[0].norm(estimate.gradients[0])[0]
        if past is not None:
            diagnostics["solver/carry"] = past.carry
        state = replace(
            state,
            mirrors=mirrors,
            momentum=direction if self.momentum else state.momentum,
            memory=estimate.memory,
            previous=point if carries else None,
            anchored=past is None or past.carry > 0,
        )
        return Update(moved, state, diagnostics, estimate.eigenvalues, fresh=True)

    def settle(self, state: PaperState, diagnostics: dict[str, float]) -> PaperState:
        if "covariance" in diagnostics:
            state = replace(
                state,
                covariance=_CARRY_DECAY * state.covariance + diagnostics.pop("covariance"),
                variance=_CARRY_DECAY * state.variance + diagnostics.pop("variance"),
            )
        state, excess = bouncing(state, diagnostics)
        if self.lower_lr != "auto":
            advise(self, diagnostics, excess)
        elif excess is not None:
            curvature = excess / diagnostics["solver/lower_lr"]
            state = replace(state, hidden_curvature=curvature, lower_lr=AUTO_SHARE / curvature)
        return state

    def _past(self, state: PaperState) -> Past | None:
        """What this step takes over, or `None` when it starts afresh."""
        return None


def _with_lower_lr(state: PaperState, estimate: GradientEstimate, length: Tensor) -> PaperState:
    """Where the loss is flat, a step is still no longer than y itself, or than 1."""
    assert estimate.curvature is not None
    steepness = estimate.diagnostics["solver/lower_grad_norm"] / length.clamp_min(1)
    measured, least = torch.stack([estimate.curvature, steepness]).tolist()
    curvature = max(_CURVATURE_DECAY * state.curvature, measured)
    bound = max(curvature, state.hidden_curvature, AUTO_SHARE * least)
    return replace(state, curvature=curvature, lower_lr=AUTO_SHARE / bound if bound else 0.0)
