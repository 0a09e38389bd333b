"""Detection of a `lower_lr` that is too large for gradient descent, from the spectrum or from oscillations of y."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from ...mirrors import Euclidean
from ...vectors import Space, dot
from ..base import Solver, SolverState, mirrors_of

STABLE_LR = "stable_lower_lr"
"""The name of the diagnostic that suggests a stable value, which a step has only if `lower_lr` is unstable."""

AUTO_LR_FACTOR = 1.5
"""The product of the step size and the largest curvature that `lower_lr="auto"` aims at."""

_DECAY = 0.8  # The running sums decay by this factor in each step.
_MIN_STEPS = 5
_OSCILLATION_RATIO = -0.5  # y oscillates if each update is, on average, less than this times the previous one.


@dataclass(frozen=True)
class OscillationState(SolverState):
    """A solver state with the statistics that detect oscillations of y.

    With step size λ along a curvature c, each update of y is 1 − λc times the previous one. So the updates reveal a
    curvature that the estimated spectrum misses.

    Attributes:
        last_move: The previous update of y.
        first_square: The squared norm of the first update.
        overlap: A decaying sum of each update's inner product with the previous one.
        squares: A decaying sum of the previous update's squared norm.
        watched: The number of steps in those sums.
    """

    VECTORS: ClassVar[Mapping[str, int]] = {"last_move": 1}

    last_move: Tensor | None = None
    first_square: float = 0.0
    overlap: float = 0.0
    squares: float = 0.0
    watched: int = 0


StateT = TypeVar("StateT", bound=OscillationState)


def is_euclidean(solver: Solver) -> bool:
    """Returns whether the solver updates y by plain gradient descent."""
    return type(mirrors_of(solver)[1]) is Euclidean


def record_update(state: StateT, before: Tensor, after: Tensor, space: Space) -> tuple[StateT, dict[str, Tensor]]:
    """Returns the state with this update of y recorded, and the diagnostics that `detect_oscillation` reads."""
    update = after - before
    last = update if state.last_move is None else state.last_move
    products = space.total(torch.stack([dot(update, last), dot(last, last), dot(before, before)]))
    # Updates as small as the rounding error oscillate at any step size, so they are ignored.
    overlap, square = products[:2] * (products[1] > torch.finfo(update.dtype).eps * products[2])
    return replace(state, last_move=update), {"move_overlap": overlap, "move_square": square}


def detect_oscillation(state: StateT, diagnostics: dict[str, float]) -> tuple[StateT, float | None]:
    """Returns the updated state, and an estimate of λc if y oscillates with updates no shorter than its first.

    It removes the entries that `record_update` added to `diagnostics`.
    """
    if "move_overlap" not in diagnostics:
        return state, None
    overlap, square = diagnostics.pop("move_overlap"), diagnostics.pop("move_square")
    state = replace(
        state,
        first_square=state.first_square or square,
        overlap=_DECAY * state.overlap + overlap,
        squares=_DECAY * state.squares + square,
        watched=state.watched + 1,
    )
    is_growing = (1 - _DECAY) * state.squares > state.first_square
    if state.watched < _MIN_STEPS or not is_growing or state.overlap >= _OSCILLATION_RATIO * state.squares:
        return state, None
    return replace(state, overlap=0.0, squares=0.0, watched=0), max(1 - state.overlap / state.squares, 2.0)


def suggest_stable_lr(solver: Solver, diagnostics: dict[str, float], lr_times_curvature: float | None) -> None:
    """Adds `STABLE_LR` to `diagnostics` if the spectrum, or else the estimate of λc, shows an unstable step size."""
    largest = diagnostics.get("projection/max_eigenvalue", 0.0) if is_euclidean(solver) and not solver.groups else 0.0
    damping = diagnostics.get("solver/damping", 1.0)
    if damping * diagnostics.get("solver/lower_lr", 0.0) * largest > 2:
        # The margin is wide because a few Hessian-vector products underestimate the largest eigenvalue.
        diagnostics[STABLE_LR] = 0.5 / (damping * largest)
    elif lr_times_curvature is not None:
        diagnostics[STABLE_LR] = 0.5 * solver.lower_lr / lr_times_curvature
