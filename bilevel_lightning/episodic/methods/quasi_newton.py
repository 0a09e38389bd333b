"""L-BFGS for a stack of problems, in which every choice is made on the device."""

from collections.abc import Callable

import torch
from torch import Tensor

HISTORY = 20
_FIRST_TEST, _MOST_TRIALS = 16, 1024
_LEAST_DESCENT = 1e-4  # of what the slope promises


def minimise_rows(losses: Callable[[Tensor], Tensor], start: Tensor, tolerance: float) -> Tensor:
    """Minimises each of `losses`, one for each row of `start`, until no part of its gradient is above `tolerance`.

    Each round tries one point for every row. A row that it does not suit stays, and tries a shorter step in the next.
    The host asks whether all have ended after 16, 32, 64, … rounds. A row stops on its own progress, so its result
    does not depend on the others.
    """

    def evaluate(points: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            values = losses(points := points.detach().requires_grad_())
            return values.detach()[:, None], torch.autograd.grad(values.sum(), points)[0]

    point, rounding = start, 100 * torch.finfo(start.dtype).eps
    value, gradient = evaluate(point)
    moves = turns = start.new_zeros(len(start), HISTORY, start.shape[1])
    scale, length = gradient.abs().sum(1, keepdim=True).clamp_min(1).reciprocal(), torch.ones_like(value)
    going = gradient.abs().amax(1, keepdim=True) > tolerance
    for number in range(1, _MOST_TRIALS + 1):
        move = -length * _inverse_hessian_times(gradient, moves, turns, scale)
        tried_value, tried_gradient = evaluate(point + move)
        turn = tried_gradient - gradient
        slope, bend = _dots(gradient, move), _dots(turn, move)
        # Where rounding hides the descent, the gradients still show it.
        level = (tried_value <= value + rounding * value.abs()) & (bend <= -1.8 * slope)
        suits = going & ((tried_value <= value + _LEAST_DESCENT * slope) | level)
        point = torch.where(suits, point + move, point)
        value, gradient = torch.where(suits, tried_value, value), torch.where(suits, tried_gradient, gradient)
        learns = suits & (bend > 0)
        moves, turns = (
            torch.cat([history[:, 1:], torch.where(learns, latest * bend.rsqrt(), 0)[:, None]], 1)
            for history, latest in ((moves, move), (turns, turn))
        )
        scale = torch.where(learns, bend / _dots(turn, turn), torch.where(suits, 2 * scale, scale))
        length = torch.where(suits, 1, length * (-slope / bend).nan_to_num(0).clamp(0.1, 0.5))
        moving = _dots(move, move) > (rounding / 100) ** 2 * _dots(point, point)
        going = going & moving & (gradient.abs().amax(1, keepdim=True) > tolerance)
        if number >= _FIRST_TEST and number.bit_count() == 1 and not going.any():
            break
    return point


def _dots(rows: Tensor, others: Tensor) -> Tensor:
    return (rows * others).sum(1, keepdim=True)


def _inverse_hessian_times(gradient: Tensor, moves: Tensor, turns: Tensor, scale: Tensor) -> Tensor:
    """The two loops of L-BFGS as two triangular solves. Each move's product with its turn is 1, or both are 0."""
    overlaps, column = moves @ turns.mT, gradient[..., None]
    first = torch.linalg.solve_triangular(overlaps, moves @ column, upper=True, unitriangular=True)
    middle = scale[..., None] * (column - turns.mT @ first)
    second = torch.linalg.solve_triangular(overlaps.mT, first - turns @ middle, upper=False, unitriangular=True)
    return (middle + moves.mT @ second)[..., 0]
