"""Peers on MNIST cleaning. Each is a generator that yields the classifier's weights after every upper step."""

import contextlib
import io
import os
import tempfile
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from bilevel_tasks import LinearSoftmax

PENALTY, START = 0.2, -2.0


def _batches(tensors: Sequence[Tensor], size: int) -> Iterator[list[Tensor]]:
    while True:
        for rows in torch.randperm(len(tensors[0]), device=tensors[0].device).split(size):
            yield [tensor.index_select(0, rows) for tensor in tensors]


def _lower_loss(logits: Tensor, weight: Tensor, batch: Sequence[Tensor]) -> Tensor:
    images, labels, positions = batch
    losses = F.cross_entropy(F.linear(images.flatten(1), weight), labels, reduction="none")
    return (logits.gather(0, positions).sigmoid() * losses).mean() + PENALTY * weight.square().sum()


def upper_loss(weight: Tensor, batch: Sequence[Tensor]) -> Tensor:
    return F.cross_entropy(F.linear(batch[0].flatten(1), weight), batch[1])


def _modules(lower: Sequence[Tensor]) -> tuple[Any, Any]:
    logits = nn.ParameterList([torch.full((len(lower[0]),), START)])
    return logits.to(lower[0].device), LinearSoftmax().to(lower[0].device)


def _upper_optimizer(logits: nn.Module, lr: float) -> torch.optim.Optimizer:
    """The rule that works best for the product. It is faster than Adam for these peers too."""
    return torch.optim.RMSprop(logits.parameters(), lr, alpha=0.0, eps=1e-10)


def soba(lower: Sequence[Tensor], upper: Sequence[Tensor], batch: int, lr: float, upper_lr: float) -> Iterator[Tensor]:
    """Dagréou et al. (2022): one stochastic step each on y, z and x. The steps of y and z fall as t^(−2/5)."""
    (x,), model = _modules(lower)
    y, z = model.weight, torch.zeros_like(model.weight)
    yield y
    for step, (first, second) in enumerate(zip(_batches(lower, batch), _batches(upper, batch), strict=True)):
        (slope,) = torch.autograd.grad(_lower_loss(x, y, first), y, create_graph=True)
        hessian_z, cross_z = torch.autograd.grad(slope, (y, x), z)
        (upper_grad,) = torch.autograd.grad(upper_loss(y, second), y)
        size = lr / (1 + step / 10) ** 0.4
        with torch.no_grad():
            y.sub_(slope, alpha=size)
            z.sub_(hessian_z + upper_grad, alpha=size)
            x.sub_(cross_z, alpha=upper_lr * batch)
        yield y


def betty(
    lower: Sequence[Tensor], upper: Sequence[Tensor], batch: int, lr: float, upper_lr: float, **method: Any
) -> Iterator[Tensor]:
    from betty.configs import Config, EngineConfig
    from betty.engine import Engine
    from betty.problems import ImplicitProblem

    logits, model = _modules(lower)

    class Lower(ImplicitProblem):
        def training_step(self, batch: Sequence[Tensor]) -> Tensor:
            return _lower_loss(logits[0], model.weight, batch)

    class Upper(ImplicitProblem):
        def training_step(self, batch: Sequence[Tensor]) -> Tensor:
            return upper_loss(model.weight, batch)

    device = lower[0].device
    inner = Lower(
        "lower",
        Config(**method),
        model,
        torch.optim.SGD(model.parameters(), lr),
        None,
        _batches(lower, batch),
        device,
    )
    optimizer = _upper_optimizer(logits, upper_lr)
    outer = Upper("upper", Config(retain_graph=True), logits, optimizer, None, _batches(upper, batch), device)
    with contextlib.redirect_stdout(io.StringIO()):
        engine = Engine([outer, inner], EngineConfig(), {"u2l": {outer: [inner]}, "l2u": {inner: [outer]}})
    engine.train()
    while True:
        yield model.weight
        engine.global_step += 1
        engine.train_step()


def boat_lower(feed: dict[str, Any], logits: Any, model: Any, params: Any = None) -> Tensor:
    return _lower_loss(logits[0], (params or list(model.parameters()))[0], feed["batch"])


def boat_upper(feed: dict[str, Any], logits: Any, model: Any, params: Any = None) -> Tensor:
    return upper_loss((params or list(model.parameters()))[0], feed["batch"])


def boat(
    lower: Sequence[Tensor], upper: Sequence[Tensor], batch: int, lr: float, upper_lr: float, iterations: int
) -> Iterator[Tensor]:
    """BOAT's gradient descent with conjugate gradients."""
    import boat_torch

    logits, model = _modules(lower)
    with tempfile.TemporaryDirectory() as scratch:
        config = {
            **{
                "fo_op": None,
                "gm_op": ["NGD"],
                "na_op": ["CG"],
                "lower_iters": 1,
                "device": str(lower[0].device),
            },
            **{"lower_level_model": model, "lower_level_var": list(model.parameters())},
            **{"upper_level_model": logits, "upper_level_var": list(logits.parameters())},
            "lower_level_opt": torch.optim.SGD(model.parameters(), lr),
            "upper_level_opt": _upper_optimizer(logits, upper_lr),
            **{"accumulate_grad": False, "copy_last_param": True, "return_grad": False},
            **{"CG": {"tolerance": 1e-10, "k": iterations}, "RGT": {"truncate_iter": 0}},
            **{
                "GDA": {"alpha_init": 0.0, "alpha_decay": 0.0},
                "loss_log_path": os.path.join(scratch, "log.json"),
            },
        }
        losses = {f"{level}_level_loss": {"function": f"{__name__}.boat_{level}"} for level in ("lower", "upper")}
        problem = boat_torch.Problem(config, losses).build_ll_solver().build_ul_solver()
        problem.save_losses = lambda **_: None  # it would write a file at every step
        for step, (first, second) in enumerate(zip(_batches(lower, batch), _batches(upper, batch), strict=True)):
            yield model.weight
            problem.run_iter({"batch": first}, {"batch": second}, step)
