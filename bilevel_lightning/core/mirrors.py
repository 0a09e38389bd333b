"""Adaptive matrices (preconditioners) A, and the mirror step argmin ⟨w, x⟩ + (x − xₜ)ᵀA(x − xₜ)/2γ + h(x)."""

import copy
import inspect
import pkgutil
from abc import ABC, abstractmethod
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .errors import BilevelError, Checks
from .regularizers import Regularizer
from .trees import KeyPath, map_nodes, map_tensors
from .vectors import Shapes, Space, unflatten

MirrorState = dict[str, Any]

_FUSED = (torch.optim.Adam, torch.optim.AdamW)
_IMPLEMENTATIONS = {"fused", "foreach", "capturable", "differentiable"}


class Move(NamedTuple):
    """The inputs of one mirror step. The vectors are flat.

    Attributes:
        point: The current variables.
        gradient: The gradient to which the matrix adapts.
        direction: The vector to descend along, which is the gradient or its running mean.
        shapes: The shapes of the parameters that make up the vectors.
        lr: The step size.
        step: The number of earlier steps.
        regularizer: The regularizer whose proximal map follows the step, if there is one.
    """

    point: Tensor
    gradient: Tensor
    direction: Tensor
    shapes: Shapes
    lr: float
    step: int
    regularizer: Regularizer | None = None


class Mirror(ABC):
    """The base class of the rules that turn a gradient into a step, which torch would call optimizers.

    The paper writes such a rule as an adaptive matrix A (a preconditioner), by whose inverse the gradient is
    multiplied. For a rule of your own, subclass `DiagonalMirror` if it scales each coordinate independently. Otherwise
    subclass this and write `step`. The state starts as an empty dict, and a step never alters the old one.

    Examples:
        >>> class Normalised(bl.Mirror):
        ...     def step(self, move, state):
        ...         return move.point - move.lr * move.direction / move.gradient.norm(), state
        >>> model = tasks.Toy(bl.AdaPAG(upper_lr=0.125, mirror=Normalised(), lower_mirror=bl.Euclidean()), 0.0, 0.0)
        >>> lightning.Trainer(max_steps=2, barebones=True).fit(model, tasks.NoData())
        >>> model.upper[0].item()
        0.25
    """

    @abstractmethod
    def step(self, move: Move, state: MirrorState) -> tuple[Tensor, MirrorState]:
        """Returns the next point and the next state. `move` has the `point`, `gradient`, `direction` and `lr`."""

    def overwrite(self, move: Move, state: MirrorState) -> tuple[Tensor, MirrorState]:
        """Takes the same step as `step`, but may overwrite the point, the direction and the state to save memory."""
        return self.step(move, state)

    def on_shards(self, space: Space) -> "Mirror":
        """Returns the mirror to apply to a local shard of the variables. An elementwise mirror returns itself."""
        return self

    def state_on(self, device: torch.device, state: MirrorState) -> MirrorState:
        """Returns a checkpoint's state, with each tensor where steps on `device` would have left it."""
        return map_tensors(state, lambda tensor: tensor.to(device))


class DiagonalMirror(Mirror):
    """The base class of mirrors that scale each coordinate independently, and so work with every regularizer.

    For a rule of your own, subclass it and write `diagonal`.

    Examples:
        >>> class Sign(bl.DiagonalMirror):
        ...     def diagonal(self, gradient, state, step):
        ...         return gradient.abs() + 1e-12, state
        >>> model = tasks.Toy(bl.AdaPAG(upper_lr=0.125, mirror=Sign()), x=0.0, y=0.0)
        >>> lightning.Trainer(max_steps=2, barebones=True).fit(model, tasks.NoData())
        >>> model.upper[0].item()
        0.25
    """

    @abstractmethod
    def diagonal(self, gradient: Tensor, state: MirrorState, step: int) -> tuple[Tensor, MirrorState]:
        """Returns the divisor of each coordinate's step, or one number for all, and the next state."""

    def step(self, move: Move, state: MirrorState) -> tuple[Tensor, MirrorState]:
        diagonal, state = self.diagonal(move.gradient, state, move.step)
        point = torch.addcdiv(move.point, move.direction, diagonal, value=-move.lr)
        if move.regularizer is not None:
            point = move.regularizer.prox(point, (move.lr / diagonal).expand_as(point))
        return point, state


@dataclass(frozen=True)
class Euclidean(DiagonalMirror):
    """The mirror without preconditioning, whose step is that of plain gradient descent.

    Choose it for the lower variables of a convex problem, with `lower_lr="auto"`.

    Examples:
        >>> model = tasks.Toy(bl.AdaPAG(upper_lr=0.1, lower_lr=0.2, mirror=bl.Euclidean()))
        >>> lightning.Trainer(max_steps=40, barebones=True).fit(model, tasks.NoData())
        >>> round(model.upper[0].item(), 2)  # the answer is 1/√3
        0.58
    """

    def diagonal(self, gradient: Tensor, state: MirrorState, step: int) -> tuple[Tensor, MirrorState]:
        return gradient.new_ones(()), state


@dataclass(frozen=True)
class RMSProp(DiagonalMirror):
    """A mirror that divides each coordinate's step by the root of its running mean squared gradient.

    It is the paper's rule and the default, and suits most problems: a ← τ·a + (1 − τ)·w², A = diag(√a + ρ).

    Args:
        decay: How slowly the running mean forgets (τ). Raise it towards 1 for noisier gradients.
        rho: The constant added to the divisor (ρ in the paper). Raise it if weights with tiny gradients take steps that
            are too long.
        debias: Divides a by 1 − τᵗ, as Adam does. Without it the first steps are up to ten times longer, so turn it on
            for a pretrained model.

    Examples:
        >>> model = tasks.Toy(bl.AdaPAG(upper_lr=0.05, lower_lr=0.05, mirror=bl.RMSProp(rho=0.2)))
        >>> lightning.Trainer(max_steps=80, barebones=True).fit(model, tasks.NoData())
        >>> round(model.upper[0].item(), 2)  # the answer is 1/√3
        0.58
    """

    decay: float = 0.99
    rho: float = 1e-3
    debias: bool = False

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.fraction(decay=self.decay)
            check.positive(rho=self.rho)

    def diagonal(self, gradient: Tensor, state: MirrorState, step: int) -> tuple[Tensor, MirrorState]:
        squares = self.decay * state["squares"] if state else torch.zeros_like(gradient)
        root = squares.addcmul_(gradient, gradient, value=1 - self.decay).sqrt()
        scale = (1 - self.decay ** (step + 1)) ** -0.5 if self.debias else 1
        return torch.add(root.new_full((), self.rho), root, alpha=scale, out=root), {"squares": squares}


@dataclass(frozen=True)
class Adagrad(DiagonalMirror):
    """A mirror that divides each step by the root of the sum of all squared gradients so far.

    Its steps shrink by themselves, so choose it for a convex problem that you run without a schedule. The rule is A =
    (√Σ‖w‖² + ρ)·I. The paper prints the reciprocal, with which the steps would grow.

    Args:
        rho: The constant added to the divisor (ρ in the paper). Raise it if weights with tiny gradients take steps that
            are too long.
        per_coordinate: Keeps a sum for each coordinate, which suits variables of different scales.

    Examples:
        >>> model = tasks.Toy(bl.AdaPAG(upper_lr=0.3, lower_lr=0.5, mirror=bl.Adagrad()))
        >>> lightning.Trainer(max_steps=60, barebones=True).fit(model, tasks.NoData())
        >>> round(model.upper[0].item(), 2)  # the answer is 1/√3
        0.58
    """

    rho: float = 1e-3
    per_coordinate: bool = False

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.positive(rho=self.rho)

    def diagonal(self, gradient: Tensor, state: MirrorState, step: int) -> tuple[Tensor, MirrorState]:
        squares = gradient.square() if self.per_coordinate else gradient.square().sum()
        squares = squares + state.get("squares", 0)
        return squares.sqrt() + self.rho, {"squares": squares}

    def on_shards(self, space: Space) -> Mirror:
        is_elementwise = self.per_coordinate or type(self) is not Adagrad
        return self if is_elementwise else _ShardedAdagrad(self.rho, space)


@dataclass(frozen=True)
class _ShardedAdagrad(DiagonalMirror):
    """`Adagrad` with a scalar accumulator, which sums the squared gradient over all shards."""

    rho: float
    space: Space

    def diagonal(self, gradient: Tensor, state: MirrorState, step: int) -> tuple[Tensor, MirrorState]:
        squares = self.space.dot(gradient, gradient) + state.get("squares", 0)
        return squares.sqrt() + self.rho, {"squares": squares}


@dataclass(frozen=True)
class TorchOptimizer(Mirror):
    """A mirror whose steps are taken by one of torch's optimizers.

    Choose it when your network has a known recipe, such as AdamW. With `period=1` the optimizer then behaves as in
    ordinary training.

    Args:
        name: The name of a class in `torch.optim`, or the import path of another.
        options: Its arguments, other than `params` and `lr`. The step size is the solver's. Adam and AdamW use their
            fused kernel, unless the options choose another implementation.

    Examples:
        >>> optimizer = bl.TorchOptimizer("SGD", {"momentum": 0.5})
        >>> model = tasks.Toy(bl.AdaPAG(upper_lr=0.05, lower_lr=0.1, mirror=optimizer))
        >>> lightning.Trainer(max_steps=40, barebones=True).fit(model, tasks.NoData())
        >>> round(model.upper[0].item(), 2)  # the answer is 1/√3
        0.58
    """

    name: str = "Adam"
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        try:
            optimizer = self._build([torch.zeros(1, 1, device="cpu")], 1.0)
        except (ImportError, AttributeError, TypeError, ValueError) as error:
            raise BilevelError(
                f"The optimizer {self.name!r} with options {self.options} cannot be built: {error}. "
                "Name a class in `torch.optim`, and set its step size with the solver's `upper_lr`."
            ) from None
        closure = inspect.signature(optimizer.step).parameters.get("closure")
        if closure is not None and closure.default is closure.empty:
            raise BilevelError(f"{self.name} evaluates the loss itself. Choose one that only needs gradients.")

    def _build(self, parameters: list[Tensor], lr: float) -> torch.optim.Optimizer:
        optimizer_class = pkgutil.resolve_name(self.name if "." in self.name else f"torch.optim:{self.name}")
        may_fuse = optimizer_class in _FUSED and parameters[0].device.type in ("cpu", "cuda")
        fused = {"fused": True} if may_fuse and not self.options.keys() & _IMPLEMENTATIONS else {}
        return optimizer_class(parameters, lr=lr, **fused, **self.options)

    def step(self, move: Move, state: MirrorState) -> tuple[Tensor, MirrorState]:
        # Other optimizers may write to the gradient.
        direction = move.direction if self.name in ("Adam", "AdamW") else move.direction.clone()
        return self._step_in_place(move._replace(point=move.point.clone(), direction=direction), copy.deepcopy(state))

    def overwrite(self, move: Move, state: MirrorState) -> tuple[Tensor, MirrorState]:
        return self._step_in_place(move, state) if type(self).step is TorchOptimizer.step else self.step(move, state)

    def state_on(self, device: torch.device, state: MirrorState) -> MirrorState:
        """Leaves step counts on the CPU if the optimizer keeps them there, which avoids a host-device sync."""
        if not state:
            return state
        sample = self.sample_state(device)

        def place(value: object, keys: KeyPath) -> Tensor | None:
            if not isinstance(value, Tensor):
                return None
            like = sample.get(str(keys[-1]))
            return value.to(device) if like is None else value.to(like if keys[-1] == "step" else like.device)

        return map_nodes(place, state)

    def sample_state(self, device: torch.device) -> dict[str, Tensor]:
        """Returns the optimizer's state tensors after one step on a 2×2 matrix, to show their shapes and devices."""
        ones = torch.ones(4, device=device)
        state = self.step(Move(ones, ones, ones, [(2, 2)], 1.0, 0), {})[1]["state"].get(0, {})
        return {key: value for key, value in state.items() if isinstance(value, Tensor)}

    def _step_in_place(self, move: Move, state: MirrorState) -> tuple[Tensor, MirrorState]:
        """Takes the optimizer's step in place."""
        parameters = [view.detach() for view in unflatten(move.point, move.shapes)]
        for parameter, grad in zip(parameters, unflatten(move.direction, move.shapes), strict=True):
            parameter.grad = grad
        # Optimizers keep their step counts on the default device, and expect that to be the CPU.
        with nullcontext() if torch.get_default_device().type == "cpu" else torch.device("cpu"):
            optimizer = self._build(parameters, move.lr)
            # `load_state_dict` would cost more than a small network's step.
            optimizer.state.update({parameters[index]: saved for index, saved in state.get("state", {}).items()})
            optimizer.step()
        next_state = {
            index: optimizer.state[parameter]
            for index, parameter in enumerate(parameters)
            if parameter in optimizer.state
        }
        optimizer.zero_grad()
        # A fused kernel does not raise a tensor's version counter, so a new tensor object marks the change.
        return move.point.detach(), {"state": next_state}
