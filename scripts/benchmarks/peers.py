"""Peers on a task's own module. Each is a generator that yields once it is set up, and after every step of x."""

import contextlib
import io
import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

Optimizer = Callable[[Any, float], torch.optim.Optimizer]


def batches(model: Any, data: Any, name: str, size: float) -> Iterator[list[Tensor]]:
    """Shuffled passes. The whole set is not even copied."""
    tensors = [tensor.to(model.device) for tensor in data.sets[name].tensors]
    count = len(tensors[0])
    while size >= count:
        yield tensors
    while True:
        for rows in torch.randperm(count, device=model.device).tensor_split(round(count / size)):
            yield [tensor.index_select(0, rows) for tensor in tensors]


def _constrain(model: Any) -> None:
    if (regularizer := model.solver.regularizer) is not None:  # a box, which needs no step size
        for part in model.upper.parameters():
            part.data.clamp_(regularizer.low, regularizer.high)


def soba(
    model: Any, data: Any, factor: Callable[[], float], upper_lr: float, lower_lr: float, batch: float
) -> Iterator[None]:
    """Dagréou et al. (2022): one stochastic step each on y, z and x."""
    x, y = list(model.upper.parameters()), list(model.lower.parameters())
    z = [torch.zeros_like(part) for part in y]
    yield
    for first, second in zip(*(batches(model, data, name, batch) for name in ("lower", "upper")), strict=True):
        slope = torch.autograd.grad(model.lower_loss(first), y, create_graph=True)
        products = torch.autograd.grad(slope, [*x, *y], z)
        direct = torch.autograd.grad(model.upper_loss(second), [*x, *y], materialize_grads=True)
        with torch.no_grad():
            sums = torch._foreach_add(products, direct)
            torch._foreach_sub_(x, sums[: len(x)], alpha=factor() * upper_lr)
            torch._foreach_sub_([*y, *z], [*slope, *sums[len(x) :]], alpha=factor() * lower_lr)
        _constrain(model)
        yield


def _restored(vector: Sequence[Tensor], lower: Any, upper: Any) -> Any:
    """Betty 0.1.1's `darts` leaves y at y − ε·∇_y f, and so trains the classifier on the upper data."""
    from betty.hypergradient import darts

    weights = [weight.data for weight in lower.trainable_parameters()]
    before = torch._foreach_mul(weights, 1)
    found = darts(vector, lower, upper)
    torch._foreach_copy_(weights, before)
    return found


def betty(
    model: Any,
    data: Any,
    factor: Callable[[], float],
    upper_lr: float,
    lower_lr: float,
    batch: float,
    rule: Optimizer,
    lower_steps: float = 1,
    **method: Any,
) -> Iterator[None]:
    from betty.configs import Config, EngineConfig
    from betty.engine import Engine
    from betty.hypergradient import jvp_fn_mapping
    from betty.problems import ImplicitProblem

    class Lower(ImplicitProblem):
        def training_step(self, batch: Sequence[Tensor]) -> Tensor:
            return model.lower_loss(batch)

    class Upper(ImplicitProblem):
        def training_step(self, batch: Sequence[Tensor]) -> Tensor:
            return model.upper_loss(batch)

    first, second = torch.optim.SGD(model.lower.parameters(), lower_lr), rule(model.upper.parameters(), upper_lr)
    lower, upper = (batches(model, data, name, batch) for name in ("lower", "upper"))
    jvp_fn_mapping["restored"] = _restored
    config = Config(
        unroll_steps=max(round(lower_steps), 1),
        **method,
        **{"neumann_alpha": lower_lr} if method["type"] == "neumann" else {},
    )
    inner = Lower("lower", config, model.lower, first, None, lower, model.device)
    outer = Upper("upper", Config(retain_graph=True), model.upper, second, None, upper, model.device)
    with contextlib.redirect_stdout(io.StringIO()):
        engine = Engine([outer, inner], EngineConfig(), {"u2l": {outer: [inner]}, "l2u": {inner: [outer]}})
    engine.train()
    while True:
        yield
        first.param_groups[0]["lr"], second.param_groups[0]["lr"] = factor() * lower_lr, factor() * upper_lr
        engine.global_step += 1
        engine.train_step()
        _constrain(model)


def boat_lower(feed: dict[str, Any], upper: Any, lower: Any, params: Any = None) -> Tensor:
    (images, labels, positions), (weight,) = feed["batch"], params or lower.parameters()
    losses = F.cross_entropy(F.linear(images.flatten(1), weight), labels, reduction="none")
    return (upper.logits.gather(0, positions).sigmoid() * losses).mean() + feed["penalty"] * weight.square().sum()


def boat_upper(feed: dict[str, Any], upper: Any, lower: Any, params: Any = None) -> Tensor:
    (images, labels), (weight,) = feed["batch"], params or lower.parameters()
    return F.cross_entropy(F.linear(images.flatten(1), weight), labels)


def boat(
    model: Any, data: Any, factor: Callable[[], float], upper_lr: float, lower_lr: float, batch: float, rule: Optimizer
) -> Iterator[None]:
    """BOAT's gradient descent with two steps of conjugate gradients. It needs losses of its own form: `cleaning`'s."""
    import boat_torch

    first, second = torch.optim.SGD(model.lower.parameters(), lower_lr), rule(model.upper.parameters(), upper_lr)
    with tempfile.TemporaryDirectory() as scratch:
        config = {"fo_op": None, "gm_op": ["NGD"], "na_op": ["CG"], "lower_iters": 1, "device": str(model.device)}
        for level, module, optimizer in (("lower", model.lower, first), ("upper", model.upper, second)):
            config |= {f"{level}_level_model": module, f"{level}_level_opt": optimizer}
            config[f"{level}_level_var"] = list(module.parameters())
        config |= {"accumulate_grad": False, "copy_last_param": True, "return_grad": False}
        config |= {"CG": {"tolerance": 1e-10, "k": 2}, "RGT": {"truncate_iter": 0}}
        config |= {"GDA": {"alpha_init": 0.0, "alpha_decay": 0.0}, "loss_log_path": os.path.join(scratch, "log.json")}
        losses = {f"{level}_level_loss": {"function": f"{__name__}.boat_{level}"} for level in ("lower", "upper")}
        problem = boat_torch.Problem(config, losses).build_ll_solver().build_ul_solver()
        problem.save_losses = lambda **_: None  # it would write a file at every step
        yield
        pairs = zip(*(batches(model, data, name, batch) for name in ("lower", "upper")), strict=True)
        for step, (lower, upper) in enumerate(pairs):
            first.param_groups[0]["lr"], second.param_groups[0]["lr"] = factor() * lower_lr, factor() * upper_lr
            problem.run_iter({"batch": lower, "penalty": model.penalty}, {"batch": upper}, step)
            yield
