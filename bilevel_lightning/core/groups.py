"""Step sizes and weight decay for groups of parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import NamedTuple

import torch
from torch import Tensor

from .errors import BilevelError, Checks
from .mirrors import DiagonalMirror, Mirror, MirrorState, Move
from .vectors import unflatten


@dataclass(frozen=True)
class Group:
    """A set of parameters with a step size or a weight decay of their own, like a parameter group in torch.

    Pass a list of them as a solver's `groups`. A parameter follows the first group that matches its name.

    Args:
        names: A pattern for their names in the module, such as "backbone.0.*" or "*.bias".
        lr_factor: Multiplies their step size, which is `upper_lr` or `lower_lr`. With 0 they stay as they are.
        weight_decay: Each step shrinks them by this times their step size, as in AdamW. Raise it to reduce overfitting.

    Examples:
        >>> model = tasks.Toy(bl.AdaPAG(groups=[bl.Group("upper.*", lr_factor=0)]), x=0.25)
        >>> lightning.Trainer(max_steps=3, barebones=True).fit(model, tasks.NoData())
        >>> model.upper[0].item()
        0.25
    """

    names: str = "*"
    lr_factor: float = 1.0
    weight_decay: float = 0.0

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.instance(str, names=self.names)
            check.non_negative(lr_factor=self.lr_factor, weight_decay=self.weight_decay)


class Rate(NamedTuple):
    """The step-size factor and the weight decay of one parameter."""

    factor: float = 1.0
    decay: float = 0.0


def rates_by_name(groups: Sequence[Group], names: Sequence[str]) -> dict[str, Rate]:
    """Returns the `Rate` of each parameter that a group matches, and raises if a group matches none."""
    rates: dict[str, Rate] = {}
    for group in groups:
        if not (matches := [name for name in names if fnmatchcase(name, group.names)]):
            raise BilevelError(
                f"The group {group.names!r} names no parameter. Their names run from {names[0]} to {names[-1]}."
            )
        rates = dict.fromkeys(matches, Rate(group.lr_factor, group.weight_decay)) | rates
    return rates


def step_at_rates(
    mirror: Mirror, move: Move, state: MirrorState, rates: Sequence[Rate], overwrite: bool
) -> tuple[Tensor, MirrorState]:
    """Takes a mirror step in which each parameter has its own step-size factor and weight decay.

    A mirror's step is linear in the step size, so each parameter's update is scaled afterwards. The regularizer's
    proximal map is applied last.
    """
    start, regularizer = move.point, move.regularizer
    if regularizer is not None:
        assert isinstance(mirror, DiagonalMirror)
        diagonal, state = mirror.diagonal(move.gradient, state, move.step)
        point, steps = (
            start.addcdiv(move.direction, diagonal, value=-move.lr),
            (move.lr / diagonal).expand_as(start).clone(),
        )
        for parameter_steps, (factor, _) in zip(unflatten(steps, move.shapes), rates, strict=True):
            parameter_steps.mul_(factor).clamp_min_(torch.finfo(steps.dtype).tiny ** 0.5)
    else:
        point, state = (
            mirror.overwrite(move._replace(point=start.clone()), state) if overwrite else mirror.step(move, state)
        )
    by_rate: dict[Rate, list[tuple[Tensor, Tensor]]] = {}
    for new, old, rate in zip(unflatten(point, move.shapes), unflatten(start, move.shapes), rates, strict=True):
        by_rate.setdefault(rate, []).append((new, old))
    for (factor, decay), pairs in by_rate.items():  # Parameters with equal rates share each `foreach` call.
        updated, originals = map(list, zip(*pairs, strict=True))
        if factor != 1:
            torch._foreach_lerp_(updated, originals, 1 - factor)
        if decay:
            torch._foreach_add_(updated, originals, alpha=-move.lr * factor * decay)
    return point if regularizer is None else regularizer.prox(point, steps), state
