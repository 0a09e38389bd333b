"""The derivative of the upper loss through steps of training, by reverse-mode differentiation with checkpointing.

A step maps the state s, which is y and its optimizer's moments, to Φ(s, ∇_y g(x, y)). In the reverse pass, the
vector-Jacobian product of Φ gives a vector v for the gradient, and H·v and G·v carry it on to y and x.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..devices import copy_to_host, uploaded
from ..errors import NonFiniteError
from ..problems import SharedProblem
from ..trees import Tree, map_tensors
from .optimizers import Moments
from .state_store import StateStore

_STATE_VECTORS = 3  # With Adam, a state holds y and two moments.
# A training has at most `_MAX_SYNCS` sync intervals, unless they would be longer than about `_MAX_INTERVAL` steps.
_MAX_SYNCS, _MAX_INTERVAL = 6, 40
_MAX_CACHED_SEGMENTS, _MAX_CACHED_BYTES = 24, 2**28  # These bound the gradients that stay in memory.


class Stage(NamedTuple):
    """The lower variables and their optimizer's state between two steps."""

    y: Tensor
    moments: Moments


OptimizerStep = Callable[[Stage, Tensor, int], Stage]
"""The optimizer's step Φ, as a function of the state, the gradient and the step's index."""


class Training(NamedTuple):
    """The training to differentiate through: the initial state, the optimizer's step and the number of steps."""

    initial: Stage
    optimizer_step: OptimizerStep
    steps: int


class GrowthLimit(NamedTuple):
    """The largest factor by which the derivative in y may grow in the reverse pass, and the advice if it does."""

    factor: float
    remedy: str

    def require(self, growths: Tensor, stop: int, steps: int) -> None:
        """Raises `NonFiniteError` above the limit. `growths` belong to the steps before `stop`, latest first."""
        values: Sequence[float] = growths.tolist()
        if exceeding := [index for index, growth in enumerate(values) if not growth <= self.factor]:
            raise NonFiniteError(
                f"The derivative through training blows up at unrolled step {stop - 1 - exceeding[0]} of {steps}, "
                f"where it is {values[exceeding[0]]:.3g} times that at the end, so it is not used. {self.remedy}."
            )


class Derivative(NamedTuple):
    """The hypergradient, the final state, its upper loss, and the mean lower loss of the last steps."""

    hypergradient: Tensor
    end: Stage
    upper_loss: Tensor
    lower_loss: Tensor


class _Adjoint(NamedTuple):
    """The upper loss's derivatives in the state before `step`, and in x through the steps from there on."""

    step: int
    y: Tensor
    moments: dict[str, Tensor]
    x: Tensor


class _ForwardResult(NamedTuple):
    """The results of the forward pass. `scale` is the norm of the upper loss's gradient in y."""

    y: Tensor
    moments: Moments
    upper_loss: Tensor
    lower_loss: Tensor
    scale: Tensor


class CheckpointSpacing(NamedTuple):
    """How often an unrolled training stores its state and syncs. All fields are numbers of steps.

    Attributes:
        segment_length: The distance between two stored states. The reverse pass replays one such segment at a time, and
            holds the state and the gradient of each of its steps.
        sync_interval: The distance between two host-device syncs, at which the numbers are checked and the states are
            written to the store. It is a whole number of segments.
        cached_steps: The number of final steps whose gradients stay in memory, so that replaying them needs no pass.
    """

    stretch: int
    sync_interval: int
    kept: int


def spacing_for(steps: int, vector_bytes: int) -> CheckpointSpacing:
    """Returns the spacing for a training of `steps` steps, where y takes `vector_bytes` bytes."""
    stretch = math.ceil(math.sqrt(steps * _STATE_VECTORS / (_STATE_VECTORS + 1)))
    sync_interval = stretch * math.ceil(min(steps / _MAX_SYNCS, _MAX_INTERVAL) / stretch)
    kept = min(_MAX_CACHED_SEGMENTS * stretch, _MAX_CACHED_BYTES // max(vector_bytes, 1))
    return CheckpointSpacing(stretch, sync_interval, min(max(kept, stretch), steps))


def _split(steps: range, size: int) -> list[range]:
    return [steps[first : first + size] for first in range(0, len(steps), size)]


class ReversePass:
    """A training that stores checkpoints of its state, and the backpropagation that replays it from them."""

    def __init__(
        self, problem: SharedProblem, x: Tensor, training: Training, store: StateStore, limit: GrowthLimit
    ) -> None:
        self.problem, self.x, self.store, self._limit = problem, x, store, limit
        self.initial, self.optimizer_step, self.steps = training
        self._spacing = spacing_for(self.steps, self.initial.y.nbytes)
        self._gradients: dict[int, Tensor] = {}

    def run(self, settings: object) -> Derivative:
        """Returns the derivative. `settings` identifies the computation, so that a persistent store can resume it."""
        size = self.initial.y.nbytes * _STATE_VECTORS * (math.ceil(self.steps / self._spacing.stretch) + 3)
        self.store.open(lambda: self._identity(settings), size)
        if (stored := self._load("adjoint")) is None:
            adjoint, end = self._forward()
        else:
            adjoint, end = _Adjoint(*stored), _ForwardResult(*self._load("end"))
        for interval in reversed(_split(range(adjoint.step), self._spacing.sync_interval)):
            adjoint = self._backward(adjoint, interval, end.scale)
        return Derivative(adjoint.x, Stage(end.y, end.moments), end.upper_loss, end.lower_loss)

    def _identity(self, settings: object) -> Tree:
        first_loss, _ = self.problem.unrolled((self.x, self.initial.y), 0)
        return copy_to_host((settings, self.x, tuple(self.initial), first_loss))

    def _load(self, name: str) -> Any:
        return map_tensors(self.store.get(name), lambda tensor: uploaded(tensor, self.x.device))

    def _save(self, entries: dict[str, Any]) -> None:
        """Writes the entries in order. Each comes after those that it relies on, so an interruption is harmless."""
        for name, entry in entries.items():
            self.store.put(name, entry)

    def _state_before(self, step: int) -> Stage:
        return Stage(*self._load(f"stage {step}")) if step else self.initial

    def _forward(self) -> tuple[_Adjoint, _ForwardResult]:
        """Trains from the last stored state to the end, and returns the adjoint and the results there."""
        reached = self._load("reached") or 0
        state = self._state_before(reached)
        for interval in _split(range(reached, self.steps), self._spacing.sync_interval):
            entries: dict[str, Any] = {}
            losses = []
            for step in interval:
                loss, gradient = self.problem.unrolled((self.x, state.y), step)
                if step >= self.steps - self._spacing.kept:
                    self._gradients[step] = gradient
                state = self.optimizer_step(state, gradient, step)
                losses.append(loss)
                if (step + 1) % self._spacing.stretch == 0 and step + 1 < self.steps:
                    entries[f"stage {step + 1}"] = tuple(state)
            if interval.stop < self.steps:
                entries["reached"] = interval.stop
            entries, host_losses = copy_to_host((entries, torch.stack(losses)))
            _require_finite(host_losses, interval)
            self._save(entries)
        at_end, last_losses = self.problem.upper((self.x, state.y)), torch.stack(losses[-self._spacing.stretch :])
        scale = at_end.lower.norm().clamp_min(torch.finfo(at_end.lower.dtype).tiny)
        adjoint = _Adjoint(self.steps, at_end.lower, {}, at_end.upper)
        end = _ForwardResult(*state, at_end.loss, last_losses.mean(), scale)
        self._save(copy_to_host({"end": tuple(end), "adjoint": tuple(adjoint)}))
        return adjoint, end

    def _backward(self, adjoint: _Adjoint, interval: range, scale: Tensor) -> _Adjoint:
        """Propagates the adjoint back through one sync interval, and stores it."""
        segments, norms = _split(interval, self._spacing.stretch), []
        for segment in reversed(segments):
            records = self._replay(segment)
            while records:
                adjoint = self._backward_step(adjoint, *records.pop())
                # The derivative in the initial y is not used. Adding 0·x detects a non-finite derivative in x.
                norms.append(adjoint.y.norm() * (adjoint.step > 0) + 0 * adjoint.x.sum())
        entries, growths = copy_to_host(({"adjoint": tuple(adjoint)}, torch.stack(norms) / scale))
        self._limit.require(growths, interval.stop, self.steps)
        self._save(entries)
        for segment in segments:
            self.store.drop(f"stage {segment.start}")
        return adjoint

    def _replay(self, segment: range) -> list[tuple[Stage, Tensor]]:
        """Returns the state and the gradient of each step in a segment, recomputed from its stored first state."""
        state, records = self._state_before(segment.start), list[tuple[Stage, Tensor]]()
        for step in segment:
            if records:
                state = self.optimizer_step(*records[-1], step - 1)
            if (gradient := self._gradients.pop(step, None)) is None:
                _, gradient = self.problem.unrolled((self.x, state.y), step)
            records.append((state, gradient))
        return records

    def _backward_step(self, after: _Adjoint, state: Stage, gradient: Tensor) -> _Adjoint:
        """Propagates the adjoint back through one step."""
        step, y, gradient = after.step - 1, _leaf(state.y), _leaf(gradient)
        moments = {name: _leaf(value) for name, value in state.moments.items() if isinstance(value, Tensor)}
        with torch.enable_grad():
            updated = self.optimizer_step(Stage(y, state.moments | moments), gradient, step)
        outputs = [updated.y, *(updated.moments[name] for name in after.moments)]
        vector, in_y, *in_moments = torch.autograd.grad(
            outputs, [gradient, y, *moments.values()], [after.y, *after.moments.values()], materialize_grads=True
        )
        image, mixed = self.problem.unrolled_products((self.x, state.y), step, vector)
        return _Adjoint(step, in_y + image, dict(zip(moments, in_moments, strict=True)), after.x + mixed)


def _require_finite(losses: Tensor, steps: range) -> None:
    if not all(finite := losses.isfinite().tolist()):
        raise NonFiniteError(
            f"The lower loss is not finite at unrolled step {steps[finite.index(False)]}, so the step was not applied. "
            "Lower `lower_lr`, and look for NaN in the data."
        )


def _leaf(tensor: Tensor) -> Tensor:
    return tensor.detach().requires_grad_()
