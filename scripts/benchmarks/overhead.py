"""An episode's hypergradient against a bare forward and backward pass of the backbone."""

import statistics
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from bilevel_lightning.core.derivatives import gradient
from bilevel_lightning.engine.buffers import BufferLedger
from bilevel_lightning.engine.variables import trainable
from bilevel_lightning.episodic.stacks import stacked
from bilevel_lightning.runtime.survey import Survey

from .common import Clock, Options, bundled, table

# ways, queries, and episodes in a micro-batch
FORMS = ((40, 1, 1), (5, 15, 1), (5, 5, 1), (5, 5, 4))


def _bare(model: Any, episodes: list[Any]) -> None:
    for episode, _ in episodes:
        features = model.backbone(torch.cat([episode.support_inputs, episode.query_inputs]))
        torch.autograd.grad(features.square().mean(), trainable(model.backbone))


def _hypergradient(model: Any, episodes: list[Any]) -> None:
    ledger = BufferLedger(model, next(model.parameters()), 1)
    objective = model._bl_engine().objective
    for task in objective.maker.tasks(
        objective.network(Survey(objective.layers), ledger, weight=1.0), stacked(episodes), 0
    ):
        gradient(model.method.differentiate(task).surrogate, trainable(model))


def _seconds(action: Callable[[], None], device: str) -> float:
    clock = Clock(device)
    action()
    return clock()


def run(options: Options) -> str:
    rows = []
    for ways, queries, count in FORMS:
        form = {"data.root": options.data / "omniglot", "data.train_ways": ways, "data.train_queries": queries}
        model, data = bundled("omniglot", 0, form)
        model.to(options.device)
        drawn = [data.samplers["train"](np.random.default_rng(seed)) for seed in range(count)]
        episodes = [(episode._make(part.to(options.device) for part in episode), 0) for episode in drawn]
        actions = [partial(action, model, episodes) for action in (_bare, _hypergradient)]
        pairs = [[_seconds(action, options.device) for action in actions] for _ in range(3 + round(40 * options.scale))]
        bare, ours = (1000 * statistics.median(times) / count for times in zip(*pairs[2:], strict=True))
        ratio = statistics.median(second / first for first, second in pairs[2:])
        rows.append(
            [f"{ways}-way 1-shot, {ways * (1 + queries)} images", count, f"{bare:.1f}", f"{ours:.1f}", f"{ratio:.2f}"]
        )
    return table(["Episode", "Micro-batch", "Bare (ms)", "Hypergradient (ms)", "Median ratio"], rows)
