"""The losses of episodes: the defaults, and the wrapper that applies a user's loss to a stack.

The default losses average over leading dimensions, which count episodes.
"""

import itertools
import warnings
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...core.derivatives import parameters_of, require_scalar
from ...core.errors import BilevelError
from ...engine.metrics import LossLogger
from ...runtime.logging import warn
from ...runtime.randomness import reseed

Loss = Callable[[Tensor, Tensor], Tensor]
Reshape = Callable[[Tensor, Tensor], Tensor]
"""A function of one episode's outputs and targets that gives the outputs the shape that a loss takes."""


def target_matrix(targets: Tensor, like: Tensor, width: int) -> Tensor:
    """Returns one-hot classes or regression targets, with one row for each row of `like`."""
    if targets.is_floating_point():
        return targets.reshape(*like.shape[:-1], width)
    return (targets.unsqueeze(-1) == torch.arange(width, device=targets.device)).to(like.dtype)


def weighted_targets(targets: Tensor, like: Tensor, width: int) -> tuple[Tensor, Tensor]:
    """Returns the `target_matrix`, and sample weights that sum to 1 in each episode and balance the classes."""
    matrix = target_matrix(targets, like, width)
    if targets.is_floating_point():
        return matrix, like.new_full((*like.shape[:-1], 1), 1 / like.shape[-2])
    weights = (matrix @ matrix.sum(-2).unsqueeze(-1)).reciprocal_()
    return matrix, weights / weights.sum(-2, keepdim=True)


def support_loss(outputs: Tensor, targets: Tensor, *, squared: bool) -> Tensor:
    matrix, weights = weighted_targets(targets, outputs, outputs.shape[-1])
    weights = weights / outputs.shape[:-2].numel()
    if squared or targets.is_floating_point():
        return (weights * (outputs - matrix).square()).sum()
    return (-weights * matrix * outputs.log_softmax(-1)).sum()


def query_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    if targets.is_floating_point():
        return (outputs - targets.reshape(outputs.shape)).square().sum(-1).mean()
    return F.cross_entropy(outputs.flatten(0, -2), targets.flatten().long())


def class_scores(outputs: Tensor) -> Tensor:
    """Returns one score for each class. A single logit scores the class 1 against the class 0."""
    return F.pad(outputs, (1, 0)) if outputs.shape[-1] == 1 else outputs


def has_array_targets(targets: Tensor) -> bool:
    """Returns whether each sample of one episode has several integer labels, as with tokens and masks."""
    return not targets.is_floating_point() and targets.numel() != len(targets)


def episode_loss(loss: Callable[[Tensor, Tensor], Tensor], outputs: Tensor, targets: Tensor) -> Tensor:
    """Applies `support_loss` or `query_loss` to one episode, whose outputs and targets have any compatible shapes."""
    if has_array_targets(targets):
        return _array_loss(outputs, targets)
    outputs = outputs.reshape(len(outputs), -1)
    return loss(outputs, targets) if targets.is_floating_point() else loss(class_scores(outputs), targets.flatten())


def _array_loss(outputs: Tensor, targets: Tensor) -> Tensor:
    classes_last, classes_first = (
        outputs.shape[:-1] == targets.shape,
        outputs.shape[:1] + outputs.shape[2:] == targets.shape,
    )
    if classes_last and (outputs.ndim == 3 or not classes_first):  # tokens have their classes last, and images first
        outputs = outputs.movedim(-1, 1)
    elif outputs.shape == targets.shape:
        outputs = outputs.unsqueeze(1)
    elif not classes_first:
        raise BilevelError(
            f"The backbone's outputs have the shape {tuple(outputs.shape)}, which gives no class scores for targets "
            f"of the shape {tuple(targets.shape)}. Write `lower_loss` and `upper_loss` for them."
        )
    return F.cross_entropy(class_scores(outputs.movedim(1, -1)).flatten(0, -2), targets.flatten().long())


@dataclass(frozen=True)
class SummedLoss:
    """A user's loss of one episode, summed over the episodes of a stack.

    The loss draws the same random numbers at each call for an episode. It gets copies of its arguments, which it may
    change.

    Attributes:
        level: Either "lower" or "upper".
        seeds: The seed of each episode.
        column: Whether the labels came as a column, and so reach the loss as one.
        reshapes: A cache of the output shapes that losses were found to take.
        used: If given, it receives the trainable parameters that the loss's value depends on.
    """

    loss: Loss
    level: str
    seeds: Sequence[int]
    column: bool
    loss_logger: LossLogger
    reshapes: dict[Hashable, Reshape]
    used: set[Tensor] | None = None

    def of_episode(self, index: int) -> "SummedLoss":
        return replace(self, seeds=self.seeds[index : index + 1])

    def __call__(self, outputs: Tensor, targets: Tensor) -> Tensor:
        targets = targets[..., None] if self.column else targets
        reshape, losses = self._reshape_for(outputs[0], targets[0]), []
        with self.loss_logger.attempt(self.level):
            for episode_outputs, episode_targets, seed in zip(outputs, targets, itertools.cycle(self.seeds)):
                reseed(
                    seed + 2 + (self.level == "upper"), episode_outputs.device
                )  # the backbone's passes use seed and seed + 1
                losses.append(
                    require_scalar(
                        self.loss(reshape(episode_outputs, episode_targets).clone(), episode_targets.clone()),
                        self.level,
                    )
                )
        total = torch.stack(losses)
        if outputs.requires_grad and not total.requires_grad:
            raise BilevelError(f"The {self.level} loss does not depend on `outputs`. Compute it from them.")
        if self.used is not None:
            self.used.update(parameters_of(total))
        return total.sum()

    def _reshape_for(self, outputs: Tensor, targets: Tensor) -> Reshape:
        """Returns the reshape that the loss needs: to flat rows, to the backbone's own shape, or to the targets'."""
        tokens = outputs.ndim == 3 and has_array_targets(targets) and outputs.shape[:2] == targets.shape
        reshapes: list[Reshape] = [_as_given, _flat] if tokens else [_flat, _as_given]
        reshapes += [_like_targets] if outputs.numel() == targets.numel() else []
        by_shape = {reshape(outputs, targets).shape: reshape for reshape in reversed(reshapes)}
        reshapes = [reshape for reshape in reshapes if reshape in by_shape.values()]
        if len(reshapes) == 1:
            return reshapes[0]
        key = (
            self.level,
            getattr(self.loss, "__qualname__", ""),
            outputs.ndim,
            targets.ndim,
            len(outputs) > 1,
            *reshapes,
        )
        if key not in self.reshapes:
            self.reshapes[key] = self._find_reshape(reshapes, outputs, targets)
        return self.reshapes[key]

    def _find_reshape(self, reshapes: list[Reshape], outputs: Tensor, targets: Tensor) -> Reshape:
        """Returns the first reshape under which the loss runs, preferring one without accidental broadcasting."""
        values: dict[Reshape, Tensor] = {}
        broadcasting = []
        for reshape in reshapes:
            detector, trial = (
                _BroadcastDetector(len(outputs)),
                reshape(outputs, targets).detach().clone().requires_grad_(),
            )
            reseed(self.seeds[0], outputs.device)
            quiet = warnings.catch_warnings(action="ignore")
            with suppress(Exception), self.loss_logger.recording(0), torch.enable_grad(), quiet, detector:
                values[reshape] = require_scalar(self.loss(trial.clone(), targets.clone()), self.level).detach()
            broadcasting += [reshape] if detector.detected else []
        # If none works, the real call raises the loss's own error, on the shape that the backbone gave.
        first, *others = [reshape for reshape in values if reshape not in broadcasting] or [*values] or [_as_given]
        if _as_given in others and not torch.allclose(values[first], values[_as_given], rtol=1e-3, equal_nan=True):
            warn(
                f"The {self.level} loss gives different values for outputs of the shape {tuple(outputs.shape)} and for "
                "flat rows, which it gets. Reshape them in its first line to the shape that it means."
            )
        return first


def _flat(outputs: Tensor, _: Tensor) -> Tensor:
    return outputs.reshape(len(outputs), -1)


def _as_given(outputs: Tensor, _: Tensor) -> Tensor:
    return outputs


def _like_targets(outputs: Tensor, targets: Tensor) -> Tensor:
    return outputs.reshape(targets.shape)


class _BroadcastDetector(TorchFunctionMode):
    """A mode that detects when a column is broadcast against a vector, which pairs each sample with every other."""

    def __init__(self, count: int) -> None:
        super().__init__()
        self._count, self.detected = count, False

    def __torch_function__(self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None) -> Any:
        result, count = func(*args, **(kwargs or {})), self._count
        shapes = {tuple(value.shape) for value in (*args, *(kwargs or {}).values()) if isinstance(value, Tensor)}
        if count > 1 and {(count, 1), (count,)} <= shapes:
            square = isinstance(result, Tensor) and result.shape == (count, count)
            self.detected |= square or getattr(func, "__name__", "").endswith("_loss")
        return result
