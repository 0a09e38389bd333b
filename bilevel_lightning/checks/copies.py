"""Copies of a user's module and data, on which derivatives can be checked cheaply and exactly."""

import copy
import pickle
import random
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..core.devices import CPU, random_state
from ..core.projection import Projection
from ..engine.state.run_state import RunState
from ..episodic.data import EpisodicData
from ..episodic.episodes import Episode, EpisodeFunction, encode_labels, validate_episode
from ..episodic.inputs import rows, tensors
from ..episodic.methods.base import MethodResult, StackProblem
from ..episodic.methods.learner import Learner
from ..episodic.methods.networks import IMAML, MAML
from ..episodic.module import EpisodicModule
from ..runtime.copying import deep_copy
from ..training.data import StepData
from ..training.lightning_patches import is_overridden
from ..training.module import SolverModule
from ..training.record import Record

_Module = TypeVar("_Module", bound=SolverModule)
_Data = TypeVar("_Data", bound=StepData)


def copy_without_run_state(module: _Module) -> _Module:
    """Returns a deep copy of `module` that starts a new run."""
    return deep_copy(module, {id(module.run_record): Record(RunState(module.solver.State()))})


def set_up_copy(data: _Data, module: SolverModule, *, loader_processes: bool = True) -> _Data:
    """Returns a shallow copy of `data` that is set up for training, and that later Trainers do not set up again."""
    data.prepare_for(module)
    data.prepare_data()
    data = copy.copy(data)
    if not loader_processes:
        data.num_workers = 0
    data.setup("fit")
    vars(data)["setup"] = lambda stage: None
    return data


def uses_batch_statistics(module: nn.Module) -> bool:
    """Returns whether a batch norm layer of `module` is in training mode."""
    return any(isinstance(layer, _BatchNorm) and layer.training for layer in module.modules())


def without_bounds(projection: Projection) -> Projection:
    """Returns `projection` without its clamps and clips, so that a head's implicit gradient is the true one."""
    return replace(
        projection, mu=1e-12, lipschitz=np.inf, max_upper_grad=np.inf, max_cross_norm=np.inf, rank=48, probes=0
    )


class _FirstOrder(MAML):
    """A stand-in method with a fixed head and no inner step, which needs only the network's first derivatives."""

    def differentiate(self, problem: StackProblem) -> MethodResult:
        learner = Learner(problem, self)
        weights = list(learner.start)
        if self.head:
            head = weights[-1]
            weights[-1] = head + torch.arange(head[0].numel(), device=head.device).to(head).sin().view_as(head[0]) / 20
        outputs = self.scaled(learner.query_outputs(weights), problem)
        loss = problem.upper_loss(outputs, problem.query_targets) + learner.support_loss(weights)
        return MethodResult(loss, outputs, loss, loss)


def make_exact(module: EpisodicModule) -> None:
    """Replaces iMAML and first-order MAML, whose gradients are approximate by design, by an exact method.

    The replacement needs the same derivatives of the network as the method that it stands in for.
    """
    method = module.method
    if isinstance(method, IMAML) or (isinstance(method, MAML) and method.first_order):
        kind = MAML if isinstance(method, IMAML) and module.solver.projection.products == "exact" else _FirstOrder
        module.method = kind(2, method.lr, method.head, normalize=method.normalize, bias=method.bias)
        module.method.log_scale = method.log_scale


def with_small_episodes(data: EpisodicData, classes: int | None) -> EpisodicData:
    """Returns a copy of `data` whose training episodes are cut down to a few samples of `classes` classes."""
    data = copy.copy(data)
    if (sampler := data.samplers["train"]) is not None:
        data.samplers = data.samplers | {"train": partial(_small_episode, sampler, classes)}
    return data


def _small_episode(sampler: EpisodeFunction, classes: int | None, rng: np.random.Generator) -> Episode:
    """Draws an episode, and keeps up to two support samples and one query for each of a few classes."""
    encoded = encode_labels(validate_episode(sampler(rng)))
    support, targets, query, query_targets = encoded.episode
    if not encoded.labels:
        return Episode(rows(support, slice(10)), targets[:10], rows(query, slice(5)), query_targets[:5])
    queried_first = dict.fromkeys([*query_targets.tolist(), *targets.tolist()])
    kept = list(queried_first)[:classes]
    shots = 1 if tensors(support)[0][0].numel() > 10_000 else 2
    support_rows = [index for label in kept for index in (targets == label).nonzero()[:shots, 0].tolist()]
    query_rows = [index for label in kept for index in (query_targets == label).nonzero()[:1, 0].tolist()]
    labels = torch.tensor(encoded.labels, device=targets.device)
    labels = labels[:, None] if encoded.column else labels
    return Episode(
        rows(support, support_rows),
        labels[targets[support_rows]],
        rows(query, query_rows),
        labels[query_targets[query_rows]],
    )


def record_random_losses(module: SolverModule, names: set[str]) -> None:
    """Wraps the user's losses, so that each one that draws random numbers adds its name to `names`."""

    def generators() -> bytes:
        states = [random_state(device).numpy().tobytes() for device in (CPU, module.device)]
        return pickle.dumps((states, random.getstate(), np.random.get_state()))

    def watched(name: str, loss: Callable[..., Tensor], *arguments: object) -> Tensor:
        before, value = generators(), loss(*arguments)
        if generators() != before:
            names.add(name)
        return value

    for name in ("lower_loss", "upper_loss"):
        if is_overridden(loss := getattr(module, name), EpisodicModule):
            setattr(module, name, partial(watched, name, loss))
