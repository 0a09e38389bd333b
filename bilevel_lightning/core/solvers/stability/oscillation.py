"""How long a Euclidean step of y may be: below 2 over the lower loss's largest curvature."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from ...mirrors import Euclidean
from ...vectors import Space, dot
from ..base import Solver, SolverState, mirrors_of

STABLE_LR = "stable_lower_lr"
"""The diagnostic that a step with an unstable `lower_lr` has: a value to try."""

AUTO_SHARE = 1.5
"""λ times the largest curvature, for a `lower_lr` that sets itself."""

_DECAY = 0.8
_LEAST_STEPS = 5
_BOUNCE = -0.5


@dataclass(frozen=True)
class WatchedState(SolverState):
    """Along a curvature c, each move of y is 1 − λc times the last. So the moves show what a spectrum misses."""

    VECTORS: ClassVar[Mapping[str, int]] = {"last_move": 1}

    last_move: Tensor | None = None
    first_square: float = 0.0  # of the first move's length
    overlap: float = 0.0  # a running sum of each move's product with the last
    squares: float = 0.0  # and of the last one's square
    watched: int = 0


Watched = TypeVar("Watched", bound=WatchedState)


def is_euclidean(solver: Solver) -> bool:
    return type(mirrors_of(solver)[1]) is Euclidean


def watch(state: Watched, before: Tensor, after: Tensor, space: Space) -> tuple[Watched, dict[str, Tensor]]:
    """Keeps this move of y, and gives the diagnostics that `bouncing` takes."""
    move = after - before
    last = move if state.last_move is None else state.last_move
    products = space.total(torch.stack([dot(move, last), dot(last, last), dot(before, before)]))
    # Moves as short as the rounding go to and fro at any step size.
    overlap, square = products[:2] * (products[1] > torch.finfo(move.dtype).eps * products[2])
    return replace(state, last_move=move), {"move_overlap": overlap, "move_square": square}


def bouncing(state: Watched, diagnostics: dict[str, float]) -> tuple[Watched, float | None]:
    """λc, once y goes to and fro in moves that are no shorter than its first."""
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
    long = (1 - _DECAY) * state.squares > state.first_square
    if state.watched < _LEAST_STEPS or not long or state.overlap >= _BOUNCE * state.squares:
        return state, None
    return replace(state, overlap=0.0, squares=0.0, watched=0), max(1 - state.overlap / state.squares, 2.0)


def advise(solver: Solver, diagnostics: dict[str, float], excess: float | None) -> None:
    """Adds `STABLE_LR` if the spectrum, or else the `excess` that `bouncing` gave, shows a step that is too long."""
    largest = diagnostics.get("projection/max_eigenvalue", 0.0) if is_euclidean(solver) and not solver.groups else 0.0
    damping = diagnostics.get("solver/damping", 1.0)
    if damping * diagnostics.get("solver/lower_lr", 0.0) * largest > 2:
        diagnostics[STABLE_LR] = 0.5 / (damping * largest)  # a few products give a largest eigenvalue that is too low
    elif excess is not None:
        diagnostics[STABLE_LR] = 0.5 * solver.lower_lr / excess
