"""Torch's optimizers as functions that can be differentiated. It is the one file that knows `higher`.

higher's SGD is exact. The other rules are registered here, for subclasses of torch's own, so that a program's own use
of higher stays as it is.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..errors import BilevelError
from ..mirrors import Adagrad, Euclidean, Mirror, RMSProp, TorchOptimizer

Moments = dict[str, Any]
"""What an optimizer keeps for one tensor: tensors like it, and a count of steps. It starts as `{}`."""

_Settings = dict[str, Any]
_Rule = Callable[[Tensor, Tensor, Moments, _Settings], Tensor]


def _root(squares: Tensor, settings: _Settings, debias: float = 1.0) -> Tensor:
    """The root of `squares / debias` with both ε, times √debias.

    The least number keeps its derivative finite at 0, where adapters start. What it divides is 0 there too.
    """
    under = max(debias * settings["root_eps"], torch.finfo(squares.dtype).tiny)
    return (squares + under).sqrt() + math.sqrt(debias) * settings["eps"]


def _mean(moments: Moments, name: str, value: Tensor, decay: float) -> Tensor:
    moments[name] = moments[name].lerp(value, 1 - decay) if name in moments else (1 - decay) * value
    return moments[name]


def _decayed(point: Tensor, gradient: Tensor, settings: _Settings) -> Tensor:
    return gradient.add(point, alpha=settings["weight_decay"]) if settings["weight_decay"] else gradient


def _moved(point: Tensor, size: float | Tensor, move: Tensor) -> Tensor:
    return point - size * move if isinstance(size, Tensor) else point.add(move, alpha=-size)


def _adam(point: Tensor, gradient: Tensor, moments: Moments, settings: _Settings) -> Tensor:
    (first, second), step, lr = map(float, settings["betas"]), moments["step"], settings["lr"]
    if settings["decoupled_weight_decay"]:
        point = point * (1 - lr * settings["weight_decay"])
    else:
        gradient = _decayed(point, gradient, settings)
    mean, squares = _mean(moments, "exp_avg", gradient, first), _mean(moments, "exp_avg_sq", gradient.square(), second)
    if settings["amsgrad"]:
        squares = moments["max_exp_avg_sq"] = squares.maximum(moments.get("max_exp_avg_sq", squares))
    debias = 1 - second**step
    return _moved(point, lr * math.sqrt(debias) / (1 - first**step), mean / _root(squares, settings, debias))


def _rmsprop(point: Tensor, gradient: Tensor, moments: Moments, settings: _Settings) -> Tensor:
    gradient = _decayed(point, gradient, settings)
    squares = _mean(moments, "square_avg", gradient.square(), settings["alpha"])
    if settings["centered"]:
        squares = squares - _mean(moments, "grad_avg", gradient, settings["alpha"]).square()
    move = gradient / _root(squares, settings)
    if settings["momentum"]:
        move = moments["momentum_buffer"] = move + settings["momentum"] * moments.get("momentum_buffer", 0.0)
    return _moved(point, settings["lr"], move)


def _adagrad(point: Tensor, gradient: Tensor, moments: Moments, settings: _Settings) -> Tensor:
    gradient = _decayed(point, gradient, settings)
    earlier: Any = moments.get("sum", settings["initial_accumulator_value"])
    moments["sum"] = earlier + gradient.square()
    lr = settings["lr"] / (1 + (moments["step"] - 1) * settings["lr_decay"])
    return _moved(point, lr, gradient / _root(moments["sum"], settings))


_RULES: dict[str, _Rule] = {"Adam": _adam, "AdamW": _adam, "RMSprop": _rmsprop, "Adagrad": _adagrad}
_NAMES = ("SGD", *_RULES)  # higher's own SGD is exact


@functools.cache
def _registered(name: str) -> type[torch.optim.Optimizer]:
    """The class for which higher has this rule."""
    import higher

    if name not in _RULES:
        return getattr(torch.optim, name)
    rule = _RULES[name]

    class Differentiable(higher.optim.DifferentiableOptimizer):
        def _update(self, grouped_grads: Sequence[Sequence[Tensor | None]], **_: object) -> None:
            for group, states, (gradient,) in zip(self.param_groups, self.state, grouped_grads, strict=True):
                if gradient is not None:
                    states[0]["step"] = states[0].get("step", 0) + 1
                    group["params"][0] = rule(group["params"][0], gradient, states[0], group)

    kind = type(name, (getattr(torch.optim, name),), {})
    higher.register_optim(kind, Differentiable)
    return kind


def as_torch_optimizer(mirror: object) -> TorchOptimizer:
    """The one with the same steps, if it has a rule here."""
    if type(mirror) is Euclidean:
        return TorchOptimizer("SGD")
    if type(mirror) is RMSProp and mirror.debias:
        return TorchOptimizer("Adam", {"betas": (0.0, mirror.decay), "eps": mirror.rho})
    if type(mirror) is RMSProp:
        return TorchOptimizer("RMSprop", {"alpha": mirror.decay, "eps": mirror.rho})
    if type(mirror) is Adagrad and mirror.per_coordinate:
        return TorchOptimizer("Adagrad", {"eps": mirror.rho})
    if type(mirror) is TorchOptimizer and not mirror.options.get("maximize"):
        name = mirror.name.replace(":", ".").removeprefix("torch.optim.")
        if name in _NAMES:
            return TorchOptimizer(name, mirror.options)
    raise BilevelError(
        f"{mirror!r} has no differentiable rule. Give a `bl.TorchOptimizer` with one of {', '.join(_NAMES)}, "
        "and without `maximize`."
    )


class DifferentiableOptimizer:
    """Steps for `count` tensors, which alter none of their arguments.

    Args:
        mirror: Says which rule, and with which options.
        count: Of the tensors.
        root_eps: Is added under the root of an adaptive rule.
    """

    def __init__(self, mirror: Mirror, count: int = 1, root_eps: float = 0.0) -> None:
        import higher

        optimizer = as_torch_optimizer(mirror)
        stand_ins = [torch.zeros((), device="cpu") for _ in range(count)]
        groups = [{"params": [stand_in], "root_eps": root_eps} for stand_in in stand_ins]
        with torch.device("cpu"):
            model = _registered(optimizer.name)(groups, lr=1.0, **optimizer.options)  # type: ignore[call-arg]
        self._inner = higher.get_diff_optim(model, stand_ins)
        self._no_loss = torch.zeros((), device="cpu", requires_grad=True)

    def step(
        self,
        points: Sequence[Tensor],
        gradients: Sequence[Tensor | None],
        moments: Sequence[Moments],
        sizes: Sequence[float | Tensor],
    ) -> tuple[list[Tensor], list[Moments]]:
        """A size may be a tensor, with one number for each coordinate."""
        inner = self._inner
        for states, kept in zip(inner.state, moments, strict=True):
            states[0] = dict(kept)
        # higher takes the gradients of a loss itself, and lets a callback replace them.
        moved = inner.step(self._no_loss, points, override={"lr": list(sizes)}, grad_callback=lambda _: gradients)
        return moved, [states.pop(0) for states in inner.state]
