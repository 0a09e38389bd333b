"""Torch's optimizers as differentiable functions. This is the only module that imports `higher`.

higher's SGD matches torch's exactly. The other update rules are defined here. They are registered for subclasses of
torch's optimizers, so that a program's own use of higher is not affected.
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
"""An optimizer's state for one tensor: tensors of the same shape, and a step count. It starts as `{}`."""

_Settings = dict[str, Any]
_UpdateRule = Callable[[Tensor, Tensor, Moments, _Settings], Tensor]


def _denominator(squares: Tensor, settings: _Settings, debias: float = 1.0) -> Tensor:
    """Returns √debias · (√(squares/debias + root_eps) + eps).

    The term under the root is at least the smallest normal float. That keeps the derivative finite at 0, where LoRA
    adapters start, and where the numerator is 0 too.
    """
    offset = max(debias * settings["root_eps"], torch.finfo(squares.dtype).tiny)
    return (squares + offset).sqrt() + math.sqrt(debias) * settings["eps"]


def _update_average(moments: Moments, name: str, value: Tensor, decay: float) -> Tensor:
    """Updates the exponential moving average `moments[name]` with `value`, and returns it."""
    moments[name] = moments[name].lerp(value, 1 - decay) if name in moments else (1 - decay) * value
    return moments[name]


def _with_weight_decay(point: Tensor, gradient: Tensor, settings: _Settings) -> Tensor:
    return gradient.add(point, alpha=settings["weight_decay"]) if settings["weight_decay"] else gradient


def _descend(point: Tensor, lr: float | Tensor, update: Tensor) -> Tensor:
    return point - lr * update if isinstance(lr, Tensor) else point.add(update, alpha=-lr)


def _adam(point: Tensor, gradient: Tensor, moments: Moments, settings: _Settings) -> Tensor:
    (beta1, beta2), step, lr = map(float, settings["betas"]), moments["step"], settings["lr"]
    if settings["decoupled_weight_decay"]:
        point = point * (1 - lr * settings["weight_decay"])
    else:
        gradient = _with_weight_decay(point, gradient, settings)
    mean, squares = (
        _update_average(moments, "exp_avg", gradient, beta1),
        _update_average(moments, "exp_avg_sq", gradient.square(), beta2),
    )
    if settings["amsgrad"]:
        squares = moments["max_exp_avg_sq"] = squares.maximum(moments.get("max_exp_avg_sq", squares))
    debias = 1 - beta2**step
    return _descend(point, lr * math.sqrt(debias) / (1 - beta1**step), mean / _denominator(squares, settings, debias))


def _rmsprop(point: Tensor, gradient: Tensor, moments: Moments, settings: _Settings) -> Tensor:
    gradient = _with_weight_decay(point, gradient, settings)
    squares = _update_average(moments, "square_avg", gradient.square(), settings["alpha"])
    if settings["centered"]:
        squares = squares - _update_average(moments, "grad_avg", gradient, settings["alpha"]).square()
    update = gradient / _denominator(squares, settings)
    if settings["momentum"]:
        update = moments["momentum_buffer"] = update + settings["momentum"] * moments.get("momentum_buffer", 0.0)
    return _descend(point, settings["lr"], update)


def _adagrad(point: Tensor, gradient: Tensor, moments: Moments, settings: _Settings) -> Tensor:
    gradient = _with_weight_decay(point, gradient, settings)
    earlier: Any = moments.get("sum", settings["initial_accumulator_value"])
    moments["sum"] = earlier + gradient.square()
    lr = settings["lr"] / (1 + (moments["step"] - 1) * settings["lr_decay"])
    return _descend(point, lr, gradient / _denominator(moments["sum"], settings))


_RULES: dict[str, _UpdateRule] = {"Adam": _adam, "AdamW": _adam, "RMSprop": _rmsprop, "Adagrad": _adagrad}
_NAMES = ("SGD", *_RULES)  # higher's own SGD needs no replacement.


@functools.cache
def _registered(name: str) -> type[torch.optim.Optimizer]:
    """Returns the optimizer class for which higher has the differentiable rule of this name."""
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

    optimizer_class = type(name, (getattr(torch.optim, name),), {})
    higher.register_optim(optimizer_class, Differentiable)
    return optimizer_class


def as_torch_optimizer(mirror: object) -> TorchOptimizer:
    """Returns the `TorchOptimizer` with the same steps as `mirror`, and raises if none is differentiable."""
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
    """An optimizer whose steps can be differentiated, and alter none of their arguments.

    Args:
        mirror: The update rule and its options.
        count: The number of tensors that each step updates.
        root_eps: The constant added under the square root of an adaptive rule.
    """

    def __init__(self, mirror: Mirror, count: int = 1, root_eps: float = 0.0) -> None:
        import higher

        optimizer = as_torch_optimizer(mirror)
        placeholders = [torch.zeros((), device="cpu") for _ in range(count)]
        groups = [{"params": [placeholder], "root_eps": root_eps} for placeholder in placeholders]
        with torch.device("cpu"):
            reference = _registered(optimizer.name)(groups, lr=1.0, **optimizer.options)  # type: ignore[call-arg]
        self._inner = higher.get_diff_optim(reference, placeholders)
        self._dummy_loss = torch.zeros((), device="cpu", requires_grad=True)

    def step(
        self,
        points: Sequence[Tensor],
        gradients: Sequence[Tensor | None],
        moments: Sequence[Moments],
        sizes: Sequence[float | Tensor],
    ) -> tuple[list[Tensor], list[Moments]]:
        """Returns the next points and optimizer states. A step size may be a tensor with one value per coordinate."""
        inner = self._inner
        for states, state in zip(inner.state, moments, strict=True):
            states[0] = dict(state)
        # higher takes the gradients of a loss itself, and lets a callback replace them.
        updated = inner.step(self._dummy_loss, points, override={"lr": list(sizes)}, grad_callback=lambda _: gradients)
        return updated, [states.pop(0) for states in inner.state]
