"""A solver that takes no step, and instead evaluates and verifies the derivatives that the checks need."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..core.problems import EpisodicProblem, SharedProblem, Slope
from ..core.projection import Projection
from ..core.seeds import host_generator
from ..core.solvers.base import Solver, SolverState, Stride, Update
from ..core.vectors import Point, dot, unflatten
from .finite_differences import TOLERANCE, LayerSpan, compare_with_differences, direction, layers_of, relative_error

_SECONDS = 8.0  # the time budget for the finite differences of one correct gradient
_MAX_LAYERS = 24
_JITTER = 1e-3
PRODUCTS = "The Hessian product"
_LOSSES = {"upper": "the upper loss", "lower": "the lower loss", "episodes": "the queries' loss"}


@dataclass
class Findings:
    """The lines of the report of `check`, by their outcome."""

    passed: list[str] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def add(self, what: str, error: float, tolerance: float, fault: str) -> None:
        if error <= tolerance:
            self.passed.append(f"{what} (relative error {error:.0e})")
        else:
            self.faults.append(f"{what}: off by {error:.2g}. {fault}")


def worst_layers(actual: Tensor, expected: Tensor, layers: Sequence[LayerSpan]) -> str:
    """Returns the names of up to three layers in which two flat vectors differ most."""
    gaps = [float((actual - expected)[layer.span].norm()) for layer in layers]
    ranked = sorted(zip(gaps, (layer.name for layer in layers), strict=True), reverse=True)
    return ", ".join(name for gap, name in ranked[:3] if not gap < ranked[0][0] / 10)


@dataclass
class ProbeSolver(Solver):
    """A solver that leaves the variables where they are, and records derivatives.

    Attributes:
        names: The names of the parameters in each vector of a point.
        findings: If given, the step also compares two passes, and the derivatives with finite differences.
        results: The gradients and a Hessian-vector product, each with its layers, by their titles in the report.
    """

    samples: int = 1
    names: Sequence[Sequence[str]] = ()
    findings: Findings | None = None
    projection: Projection = field(default_factory=Projection)
    micro_batch: int | None = None
    takes_products: bool = True
    results: dict[str, tuple[Tensor, list[LayerSpan]]] = field(default_factory=dict)
    upper_lr: float = 1.0
    lower_lr: float = 1.0

    def batch_size(self, step: int, *, upper: bool = False) -> int:
        return self.samples

    def update(
        self, problem: EpisodicProblem | SharedProblem, point: Point, state: SolverState, stride: Stride
    ) -> Update:
        self._reduce = problem.reduce
        self._sizes = [[torch.Size(shape).numel() for shape in group] for group in stride.shapes]
        self._generator = host_generator(0)
        # A start at 0 may sit on a kink, or hide a wrong factor.
        at = tuple(self._jittered(vector, shapes) for vector, shapes in zip(point, stride.shapes, strict=True))
        if not isinstance(problem, SharedProblem):
            self._probe_loss("episodes", at, partial(_loss_and_hypergradient, problem))
            return Update(point, state, {})
        self._probe_loss("upper", at, lambda at: _loss_and_gradient(problem.upper(at)))
        self._probe_loss("lower", at, lambda at: _loss_and_gradient(problem.lower(at)))
        if self.takes_products:
            self._probe_products(problem, at)
            self._require_upper_variables(len(at[0]))
        return Update(point, state, {})

    def _noise(self, like: Tensor) -> Tensor:
        return torch.randn(len(like), generator=self._generator, dtype=torch.float32, device="cpu").to(like)

    def _jittered(self, vector: Tensor, shapes: Any) -> Tensor:
        noise = self._noise(vector)
        for part, values in zip(unflatten(noise, shapes), unflatten(vector, shapes), strict=True):
            part *= _JITTER * values.abs().mean().clamp_min(_JITTER)
        return vector + noise

    def _layers(self, max_layers: int = 10**9) -> list[LayerSpan]:
        """Returns the layers of the upper variables, followed by those of the lower ones."""
        return layers_of(
            [name for group in self.names for name in group],
            [size for group in self._sizes for size in group],
            max_layers,
        )

    def _probe_loss(self, name: str, point: Point, evaluate: Callable[[Point], tuple[Tensor, Tensor]]) -> None:
        """Records the gradient of a loss, and checks that it is finite, repeatable and right."""
        started, what = time.perf_counter(), f"The gradient of {_LOSSES[name]}"
        loss, gradient = evaluate(point)
        seconds = float(self._reduce([loss.new_tensor(time.perf_counter() - started)])[0])
        self.results[what] = gradient, self._layers()
        if (findings := self.findings) is None:
            return
        if not (loss.isfinite() and gradient.isfinite().all()):
            where = ", ".join(layer.name for layer in self._layers() if not gradient[layer.span].isfinite().all())
            findings.faults.append(
                f"{what} is not finite, in {where[:200] or 'the loss'}. Look for NaN in the data, and for "
                "roots or logarithms of 0."
            )
            return
        loss_again, again = evaluate(point)
        error = max(relative_error(again, gradient), relative_error(loss_again, loss))
        findings.add(
            f"Two passes of {_LOSSES[name]} over one batch",
            error,
            1e-8,
            f"The gradients differ most in {worst_layers(again, gradient, self._layers())}. The loss or a layer keeps "
            "state outside its buffers, changes the data, or draws from a generator of its own. Make it "
            "a function of the batch.",
        )
        if error <= 1e-8:
            self._check_gradient(
                what, gradient, lambda shift: evaluate(_shifted(point, shift))[0], int(_SECONDS / (2 * seconds))
            )

    def _check_gradient(
        self, what: str, gradient: Tensor, loss_at: Callable[[Tensor], Tensor], max_layers: int
    ) -> None:
        assert self.findings is not None
        errors = {}

        def along(vector: Tensor, step: float) -> Tensor:
            return loss_at(step * vector)

        for layer in self._layers(min(max_layers, _MAX_LAYERS)):
            vector = direction(gradient, layer.span, self._generator)
            errors[layer.name] = compare_with_differences(dot(gradient, vector), partial(along, vector)).error
        known = {name: error for name, error in errors.items() if error is not None}
        wrong = [name for name, error in known.items() if error > TOLERANCE]
        if unknown := [name for name in errors if name not in known]:
            self.findings.unknown.append(
                f"{what} in {', '.join(unknown[:6])}: the loss is too rough there for finite differences."
            )
        if known:
            self.findings.add(
                f"{what} against finite differences",
                max(known.values()),
                TOLERANCE,
                f"It is wrong in {', '.join(wrong[-6:])}. Look in the last of these and just after it for a custom "
                "backward pass, `detach()`, `.data` or `no_grad()`.",
            )

    def _probe_products(self, problem: SharedProblem, point: Point) -> None:
        """Records the Hessian-vector product along ∇_y f, which is the first that a run takes.

        The check against finite differences uses a random direction, which reaches every layer.
        """
        noise, slope = self._noise(point[1]), self.results[f"The gradient of {_LOSSES['upper']}"][0][len(point[0]) :]
        vector = noise / noise.norm()
        steepest = slope / slope.norm() if slope.any() else vector
        vectors = [steepest] if self.findings is None else [steepest, vector]
        hessian_products, cross_products = problem.curvature(point).products(torch.stack(vectors))
        self.results[PRODUCTS] = torch.cat([cross_products[0], hessian_products[0]]), self._layers()
        if self.findings is None or self.findings.faults:
            return
        mixed, actual = cross_products[-1], torch.cat([cross_products[-1], hessian_products[-1]])
        gradient_at = partial(_lower_gradient, problem, point, vector)
        # G·v may be far smaller than H·v, and matters as much.
        for name, span in (("H·v", slice(len(mixed), None)), ("G·v", slice(len(mixed)))):
            error, reference = compare_with_differences(actual[span], lambda step, span=span: gradient_at(step)[span])  # type: ignore[misc]
            if error is None:
                self.findings.unknown.append(f"The product {name}: the gradient is too rough for finite differences.")
                continue
            expected = actual.clone()
            expected[span] = reference
            self.findings.add(
                f"The product {name} against finite differences",
                error,
                TOLERANCE,
                f"It differs most in {worst_layers(actual, expected, self._layers())}. An operation there "
                "has a wrong second "
                'derivative: use `Projection(products="difference")`.',
            )

    def _require_upper_variables(self, size: int) -> None:
        if self.findings is not None and not any(value[:size].any() for value, _ in self.results.values()):
            self.findings.faults.append(
                f"Neither loss depends on the upper variables ({', '.join(self.names[0][:3])}), so they would never "
                "move. Use `self.upper` in a loss, without `detach()` or `no_grad()`."
            )


def _lower_gradient(problem: SharedProblem, point: Point, vector: Tensor, step: float) -> Tensor:
    return _loss_and_gradient(problem.lower((point[0], point[1] + step * vector)))[1]


def _loss_and_hypergradient(problem: EpisodicProblem, point: Point) -> tuple[Tensor, Tensor]:
    hypergradient, means = problem.hypergradient(point)
    return means[0], hypergradient


def _loss_and_gradient(slope: Slope) -> tuple[Tensor, Tensor]:
    return slope.loss, torch.cat([slope.upper, slope.lower])


def _shifted(point: Point, shift: Tensor) -> Point:
    return tuple(
        vector + part for vector, part in zip(point, shift.split([len(vector) for vector in point]), strict=True)
    )
