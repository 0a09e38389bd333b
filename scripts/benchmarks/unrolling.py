"""One hypergradient through 400 steps of Adam on an MLP: memory, time, and agreement with `higher`'s own loop.

x is the weights of 256 samples. Each contender has a process of its own, with one thread.
"""

import gc
import time
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import bilevel_lightning as bl
from bilevel_lightning.engine.diagnostics import peak_memory_mb

from .common import Options, bare_trainer, in_new_process, spread, table

STEPS, ROWS, LR = 400, 256, 3e-4
CPU = torch.device("cpu")


def _problem() -> tuple[nn.Module, Tensor, tuple[Tensor, Tensor], tuple[Tensor, Tensor]]:
    torch.manual_seed(0)
    inputs = torch.randn(2 * ROWS, 256)
    labels = (inputs @ torch.randn(256, 10)).argmax(1)
    network = nn.Sequential(nn.Linear(256, 256), nn.Tanh(), nn.Linear(256, 256), nn.Tanh(), nn.Linear(256, 10))
    return network, nn.Parameter(torch.ones(ROWS)), (inputs[:ROWS], labels[:ROWS]), (inputs[ROWS:], labels[ROWS:])


def _weighted(network: Callable[..., Tensor], weights: Tensor, batch: Any) -> Tensor:
    return (weights * F.cross_entropy(network(batch[0]), batch[1], reduction="none")).mean()


def _training(steps: int) -> Tensor:
    network, weights, lower, _ = _problem()
    optimizer = torch.optim.Adam(network.parameters(), LR)
    for _ in range(steps):
        _weighted(network, weights.detach(), lower).backward()
        optimizer.step()
        optimizer.zero_grad()
    return torch.zeros(ROWS)


class _Weighted(bl.BilevelModule):
    def lower_loss(self, batch: Any) -> Tensor:
        return _weighted(self.lower, self.upper[0], batch)

    def upper_loss(self, batch: Any) -> Tensor:
        return F.cross_entropy(self.lower(batch[0]), batch[1])


def _ours(steps: int) -> Tensor:
    network, weights, lower, upper = _problem()
    solver = bl.Unrolled(1.0, LR, steps, bl.Euclidean(), bl.TorchOptimizer("Adam"))
    data = bl.BilevelData(TensorDataset(*lower), TensorDataset(*upper))
    bare_trainer("cpu", max_steps=1).fit(_Weighted(nn.ParameterList([weights]), network, solver), datamodule=data)
    return 1 - weights.detach()


def _higher(steps: int) -> Tensor:
    import higher

    network, weights, lower, upper = _problem()
    with higher.innerloop_ctx(network, torch.optim.Adam(network.parameters(), LR)) as (patched, optimizer):
        for _ in range(steps):
            optimizer.step(_weighted(patched, weights, lower))
        return torch.autograd.grad(F.cross_entropy(patched(upper[0]), upper[1]), weights)[0]


def _torchopt(steps: int) -> Tensor:
    import torchopt

    network, weights, lower, upper = _problem()
    optimizer = torchopt.MetaAdam(network, LR)
    for _ in range(steps):
        optimizer.step(_weighted(network, weights, lower))
    return torch.autograd.grad(F.cross_entropy(network(upper[0]), upper[1]), weights)[0]


def _betty(steps: int) -> Tensor:
    from betty.configs import Config, EngineConfig
    from betty.engine import Engine
    from betty.problems import ImplicitProblem, IterativeProblem

    network, weights, lower, upper = _problem()
    holder = nn.ParameterList([weights])

    class Lower(IterativeProblem):
        def forward(self, inputs: Tensor) -> Tensor:
            return self.fmodule(self.params, self.buffers, inputs)

        def training_step(self, batch: Any) -> Tensor:
            return _weighted(self.forward, weights, batch)

    class Upper(ImplicitProblem):
        def training_step(self, batch: Any) -> Tensor:
            return F.cross_entropy(self.lower(batch[0]), batch[1])

    inner = Lower(
        "lower",
        Config(unroll_steps=steps, retain_graph=True),
        network,
        torch.optim.Adam(network.parameters(), LR),
        None,
        [lower],
    )
    outer = Upper("upper", Config(first_order=False), holder, torch.optim.SGD(holder.parameters(), 1.0), None, [upper])
    links = {"l2u": {inner: [outer]}, "u2l": {outer: [inner]}}
    Engine([outer, inner], EngineConfig(train_iters=steps, logger_type="none"), links).run()
    return 1 - weights.detach()


CONTENDERS = {"`Unrolled`": _ours, "`higher`": _higher, "TorchOpt": _torchopt, "Betty": _betty}


def _timed(run: Callable[[int], Tensor], steps: int) -> tuple[float, Tensor]:
    began, found = time.perf_counter(), run(steps)
    return time.perf_counter() - began, found


def _measure(name: str, steps: int, repeats: int) -> tuple[list[float], float, list[float]]:
    """A time is in trainings, of which one runs just before and one just after, since the machine's speed drifts."""
    CONTENDERS[name](2)
    _training(2)
    idle, ratios = peak_memory_mb(CPU), []
    for _ in range(repeats):
        runs = (_training, CONTENDERS[name], _training)
        (before, _), (seconds, found), (after, _) = (_timed(run, steps) for run in runs)
        ratios.append(2 * seconds / (before + after))
        gc.collect()  # some peers' graphs are in cycles
    return ratios, peak_memory_mb(CPU) - idle, found.tolist()


def run(options: Options) -> str:
    measured = {
        name: in_new_process(_measure, name, round(STEPS * options.scale), options.seeds) for name in CONTENDERS
    }
    wanted, rows = torch.tensor(measured["`Unrolled`"][2]), []
    for name, (ratios, megabytes, found) in measured.items():
        off = (torch.tensor(found) - wanted).norm() / wanted.norm()
        rows.append([name, spread(ratios, 1), f"{megabytes:,.0f}", f"{off:.0e}"])
    return table(["", "Time, in trainings", "Peak MB above idle", "Off ours by"], rows)
