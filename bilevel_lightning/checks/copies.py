"""Copies of a user's module and data, on which derivatives can be checked cheaply and exactly."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..core.projection import Projection
from ..episodic.data import Episode, EpisodeSampler, checked
from ..episodic.labels import labelled
from ..episodic.methods.base import Outcome, Task
from ..episodic.methods.networks import IMAML, MAML, Learner
from ..training.record import Record


def copied(module: Any) -> Any:
    """Without the state of its run. A tensor with a graph, as the older weight norm keeps, is copied without it."""
    memo: dict[int, Any] = {id(module.run_record): Record(module.solver.State()), id(module._bl_budget): None}
    for value in (value for child in module.modules() for value in vars(child).values()):
        if isinstance(value, Tensor) and not value.is_leaf:
            memo[id(value)] = value.detach().clone()
    return copy.deepcopy(module, memo)


def unbounded(projection: Projection) -> Projection:
    """With which a head's implicit gradient is the true one."""
    return replace(
        projection, mu=1e-12, lipschitz=np.inf, max_upper_grad=np.inf, max_cross_norm=np.inf, rank=48, probes=0
    )


class _FirstOrder(MAML):
    """No inner step, and a fixed head: only the network's first derivatives."""

    def differentiate(self, task: Task) -> Outcome:
        learner = Learner(task, self)
        weights = list(learner.start)
        if self.head:
            weights[-1] = (
                torch.arange(weights[-1].numel(), device=weights[-1].device).to(weights[-1]).sin().view_as(weights[-1])
                / 20
            )
        outputs = self.scaled(learner.query_outputs(weights), task)
        loss = task.upper_loss(outputs, task.query_targets) + learner.support_loss(weights)
        return Outcome(loss, outputs, loss, loss)


def make_exact(module: Any) -> None:
    """iMAML's gradient is approximate by design. Two unrolled steps need the same derivatives of the network."""
    if isinstance(method := module.method, IMAML):
        kind = MAML if module.solver.projection.products == "exact" else _FirstOrder
        module.method = kind(2, method.lr, method.head, normalize=method.normalize, bias=method.bias)
        module.method.log_scale = method.log_scale


def with_small_episodes(data: Any, classes: int | None) -> Any:
    data = copy.copy(data)
    data.samplers = data.samplers | {
        "train": data.samplers["train"] and partial(_small, data.samplers["train"], classes)
    }
    return data


def _small(sampler: EpisodeSampler, classes: int | None, rng: np.random.Generator) -> Episode:
    """Up to two support samples and one query for each of some classes."""
    own = labelled(checked(sampler(rng)))
    support, targets, query, wanted = own.episode
    if not own.labels:
        return Episode(support[:10], targets[:10], query[:5], wanted[:5])
    asked = dict.fromkeys([*wanted.tolist(), *targets.tolist()])
    kept = list(asked)[:classes]
    shots = 1 if support[0].numel() > 10_000 else 2
    first = [index for label in kept for index in (targets == label).nonzero()[:shots, 0].tolist()]
    second = [index for label in kept for index in (wanted == label).nonzero()[:1, 0].tolist()]
    names = torch.tensor(own.labels, device=targets.device)
    names = names[:, None] if own.column else names
    return Episode(support[first], names[targets[first]], query[second], names[wanted[second]])
