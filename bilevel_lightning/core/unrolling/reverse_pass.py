"""The derivative of the upper loss through steps of training, by a backward sweep that replays them.

A step maps the stage s, which is y and its optimizer's moments, to Φ(s, ∇_y g(x, y)). Going back, the rule's own
derivative gives a vector v for the gradient, and H·v and G·v do the rest.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..devices import downloaded, uploaded
from ..errors import NonFiniteError
from ..problems import SharedProblem
from ..trees import Tree, map_tensors
from .optimizers import Moments
from .state_store import StateStore

_VECTORS = 3  # in a stage of Adam's
_FEW_LEGS, _LONG_LEG = 6, 40  # a training has no more legs than the first, unless they would be longer than the second
_KEPT_STRETCHES, _MOST_KEPT_BYTES = 24, 2**28


class Stage(NamedTuple):
    y: Tensor
    moments: Moments


Rule = Callable[[Stage, Tensor, int], Stage]
"""Φ, given the gradient and the step's number."""


class Training(NamedTuple):
    """`first` is the stage before the first step."""

    first: Stage
    rule: Rule
    steps: int


class GrowthLimit(NamedTuple):
    """How many times the derivative in y may grow from the last step back, and in words the settings that tame it."""

    most: float
    remedy: str

    def require(self, growths: Tensor, stop: int, steps: int) -> None:
        """`growths` are of the steps before `stop`, from the last one back."""
        found: Sequence[float] = growths.tolist()
        if wild := [place for place, growth in enumerate(found) if not growth <= self.most]:
            raise NonFiniteError(
                f"The derivative through training blows up at unrolled step {stop - 1 - wild[0]} of {steps}, "
                f"where it is {found[wild[0]]:.3g} times that at the end, so it is not used. {self.remedy}."
            )


class Derivative(NamedTuple):
    hypergradient: Tensor
    end: Stage
    upper_loss: Tensor
    lower_loss: Tensor  # over the last steps


class _Adjoint(NamedTuple):
    """The upper loss's derivatives in the stage before `step`, and in x through the steps from there on."""

    step: int
    y: Tensor
    moments: dict[str, Tensor]
    x: Tensor


class _End(NamedTuple):
    """What the training leaves for the way back. `scale` is the length of the upper loss's gradient in y."""

    y: Tensor
    moments: Moments
    upper_loss: Tensor
    lower_loss: Tensor
    scale: Tensor


class Spacing(NamedTuple):
    """All are counts of steps.

    Attributes:
        stretch: From one stored stage to the next. A replayed step holds its gradient too.
        leg: Whole stretches, after which the host waits for the device, checks the numbers and fills the shelf.
        kept: The last steps, whose gradients stay in memory, so that their replay needs no pass.
    """

    stretch: int
    leg: int
    kept: int


def spacing_for(steps: int, vector_bytes: int) -> Spacing:
    stretch = math.ceil(math.sqrt(steps * _VECTORS / (_VECTORS + 1)))
    leg = stretch * math.ceil(min(steps / _FEW_LEGS, _LONG_LEG) / stretch)
    kept = min(_KEPT_STRETCHES * stretch, _MOST_KEPT_BYTES // max(vector_bytes, 1))
    return Spacing(stretch, leg, min(max(kept, stretch), steps))


def _divided(steps: range, size: int) -> list[range]:
    return [steps[first : first + size] for first in range(0, len(steps), size)]


class ReversePass:
    def __init__(
        self, problem: SharedProblem, x: Tensor, training: Training, shelf: StateStore, limit: GrowthLimit
    ) -> None:
        self.problem, self.x, self.shelf, self._limit = problem, x, shelf, limit
        self.first, self.rule, self.steps = training
        self._spacing = spacing_for(self.steps, self.first.y.nbytes)
        self._gradients: dict[int, Tensor] = {}

    def run(self, settings: object) -> Derivative:
        """`settings` names the work, for a shelf that outlasts the process."""
        size = self.first.y.nbytes * _VECTORS * (math.ceil(self.steps / self._spacing.stretch) + 3)
        self.shelf.open(lambda: self._identity(settings), size)
        if (stored := self._stored("adjoint")) is None:
            adjoint, end = self._forward()
        else:
            adjoint, end = _Adjoint(*stored), _End(*self._stored("end"))
        for leg in reversed(_divided(range(adjoint.step), self._spacing.leg)):
            adjoint = self._backward(adjoint, leg, end.scale)
        return Derivative(adjoint.x, Stage(end.y, end.moments), end.upper_loss, end.lower_loss)

    def _identity(self, settings: object) -> Tree:
        first_loss, _ = self.problem.unrolled((self.x, self.first.y), 0)
        return downloaded((settings, self.x, tuple(self.first), first_loss))

    def _stored(self, name: str) -> Any:
        return map_tensors(self.shelf.get(name), lambda tensor: uploaded(tensor, self.x.device))

    def _store(self, things: dict[str, Any]) -> None:
        """In their order, in which each comes after all that it relies on."""
        for name, thing in things.items():
            self.shelf.put(name, thing)

    def _stage_before(self, step: int) -> Stage:
        return Stage(*self._stored(f"stage {step}")) if step else self.first

    def _forward(self) -> tuple[_Adjoint, _End]:
        reached = self._stored("reached") or 0
        stage = self._stage_before(reached)
        for leg in _divided(range(reached, self.steps), self._spacing.leg):
            things: dict[str, Any] = {}
            losses = []
            for step in leg:
                loss, gradient = self.problem.unrolled((self.x, stage.y), step)
                if step >= self.steps - self._spacing.kept:
                    self._gradients[step] = gradient
                stage = self.rule(stage, gradient, step)
                losses.append(loss)
                if (step + 1) % self._spacing.stretch == 0 and step + 1 < self.steps:
                    things[f"stage {step + 1}"] = tuple(stage)
            if leg.stop < self.steps:
                things["reached"] = leg.stop
            things, found = downloaded((things, torch.stack(losses)))
            _require_finite(found, leg)
            self._store(things)
        slope, last_losses = self.problem.upper((self.x, stage.y)), torch.stack(losses[-self._spacing.stretch :])
        scale = slope.lower.norm().clamp_min(torch.finfo(slope.lower.dtype).tiny)
        adjoint = _Adjoint(self.steps, slope.lower, {}, slope.upper)
        end = _End(*stage, slope.loss, last_losses.mean(), scale)
        self._store(downloaded({"end": tuple(end), "adjoint": tuple(adjoint)}))
        return adjoint, end

    def _backward(self, adjoint: _Adjoint, leg: range, scale: Tensor) -> _Adjoint:
        stretches, lengths = _divided(leg, self._spacing.stretch), []
        for stretch in reversed(stretches):
            records = self._replayed(stretch)
            while records:
                adjoint = self._back(adjoint, *records.pop())
                # No step comes before the first, so only x counts there.
                lengths.append(adjoint.y.norm() * (adjoint.step > 0) + 0 * adjoint.x.sum())
        things, growths = downloaded(({"adjoint": tuple(adjoint)}, torch.stack(lengths) / scale))
        self._limit.require(growths, leg.stop, self.steps)
        self._store(things)
        for stretch in stretches:
            self.shelf.drop(f"stage {stretch.start}")
        return adjoint

    def _replayed(self, stretch: range) -> list[tuple[Stage, Tensor]]:
        """Each step's stage and gradient."""
        stage, records = self._stage_before(stretch.start), list[tuple[Stage, Tensor]]()
        for step in stretch:
            if records:
                stage = self.rule(*records[-1], step - 1)
            if (gradient := self._gradients.pop(step, None)) is None:
                _, gradient = self.problem.unrolled((self.x, stage.y), step)
            records.append((stage, gradient))
        return records

    def _back(self, after: _Adjoint, stage: Stage, gradient: Tensor) -> _Adjoint:
        step, y, gradient = after.step - 1, _leaf(stage.y), _leaf(gradient)
        moments = {name: _leaf(value) for name, value in stage.moments.items() if isinstance(value, Tensor)}
        with torch.enable_grad():
            moved = self.rule(Stage(y, stage.moments | moments), gradient, step)
        outputs = [moved.y, *(moved.moments[name] for name in after.moments)]
        vector, in_y, *in_moments = torch.autograd.grad(
            outputs, [gradient, y, *moments.values()], [after.y, *after.moments.values()], materialize_grads=True
        )
        image, mixed = self.problem.unrolled_products((self.x, stage.y), step, vector)
        return _Adjoint(step, in_y + image, dict(zip(moments, in_moments, strict=True)), after.x + mixed)


def _require_finite(losses: Tensor, steps: range) -> None:
    if not all(finite := losses.isfinite().tolist()):
        raise NonFiniteError(
            f"The lower loss is not finite at unrolled step {steps[finite.index(False)]}, so the step was not applied. "
            "Lower `lower_lr`, and look for NaN in the data."
        )


def _leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_()
