"""Few-shot peers as bare torch loops, on the product's backbone, episodes and step-size schedule."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

import bilevel_lightning as bl
from bilevel_tasks import Conv4

from .common import Clock

Predict = Callable[[Tensor, Tensor, Tensor], Tensor]


def _train(
    model: nn.Module, predict: Predict, sampler: Any, seed: int, seconds: float, lr: float, episodes: int
) -> None:
    device = next(model.parameters()).device
    # The product's decays, which suit short runs.
    optimizer = torch.optim.Adam(model.parameters(), lr, betas=(0.7, 0.99), fused=True)
    schedule, rng, clock, step = bl.Linear(warmup=5), np.random.default_rng(seed), Clock(device.type), 0
    while (progress := clock() / seconds) < 1:
        optimizer.param_groups[0]["lr"] = lr * schedule.factor(step, progress)
        for _ in range(episodes):
            *given, targets = (part.to(device) for part in sampler(rng))
            F.cross_entropy(predict(*given), targets).backward()
        optimizer.step()
        optimizer.zero_grad()
        step += 1


def protonet(sampler: Any, seed: int, seconds: float, device: str, lr: float, scale: float) -> Predict:
    model = nn.ModuleDict({"backbone": Conv4(), "log_scale": nn.ParameterList([torch.tensor(scale).log()])})
    model.to(device)

    def predict(support: Tensor, targets: Tensor, query: Tensor) -> Tensor:
        features = F.normalize(model["backbone"](torch.cat([support, query])))
        prototypes = features[: len(support)]  # one shot of each class, in order
        scores = 2 * features[len(support) :] @ prototypes.T - prototypes.square().sum(1)
        return model["log_scale"][0].exp() * scores

    _train(model, predict, sampler, seed, seconds, lr, 1)
    model.eval()
    return predict


def maml(
    sampler: Any,
    seed: int,
    seconds: float,
    device: str,
    library: str,
    lr: float,
    inner_lr: float,
    episodes: int,
) -> Predict:
    """One inner step. It keeps its customary batch statistics in tests too, which favours it."""
    model = nn.Sequential(Conv4(), nn.Linear(64, 5)).to(device)
    for child in model.modules():
        if isinstance(child, nn.BatchNorm2d):
            child.track_running_stats, child.running_mean, child.running_var = False, None, None

    def with_higher(support: Tensor, targets: Tensor, query: Tensor) -> Tensor:
        import higher

        inner = torch.optim.SGD(model.parameters(), inner_lr)
        with (
            torch.enable_grad(),
            higher.innerloop_ctx(model, inner, copy_initial_weights=False) as (adapted, optimizer),
        ):
            optimizer.step(F.cross_entropy(adapted(support), targets))
            return adapted(query)

    def with_torchopt(support: Tensor, targets: Tensor, query: Tensor) -> Tensor:
        import torchopt

        start = torchopt.extract_state_dict(model, by="reference")
        with torch.enable_grad():
            torchopt.MetaSGD(model, inner_lr).step(F.cross_entropy(model(support), targets))
        outputs = model(query)
        torchopt.recover_state_dict(model, start)
        return outputs

    predict = {"higher": with_higher, "torchopt": with_torchopt}[library]
    predict(*(part.to(device) for part in sampler(np.random.default_rng(seed))[:3]))  # imports, off the clock
    _train(model, predict, sampler, seed, seconds, lr, episodes)
    return predict
