"""Stationarity against samples, on a problem whose hypergradient is known.

    g = mean s·½‖y − Ax‖² + ξ·y,      f = mean s·Σ log(1 + (y − 1)²) + ξ·y

The samples' s average 1 and their ξ average 0, so y* = Ax and ∇F = Aᵀφ′(Ax).

Each point is a run of 1/ε steps. AdaVSPAG has the theorem's schedule, and period 1 draws 1/ε samples at every step.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import bilevel_lightning as bl

from .common import Options, bare_trainer, plot, table

SIZE, SAMPLES = 5, 100_000
INVERSE_EPSILONS = (36, 64, 144, 256, 576, 1024)
_SETTINGS: dict[str, Any] = {"upper_lr": 0.3, "lower_lr": 0.5, "mirror": bl.RMSProp(rho=1.0), "micro_batch": SAMPLES}
_SETTINGS["projection"] = bl.Projection(mu=0.5, lipschitz=2.0, rank=None)


class _Known(bl.BilevelModule):
    def __init__(self, solver: bl.Solver) -> None:
        super().__init__(*(nn.ParameterList([torch.zeros(SIZE)]) for _ in range(2)), solver)
        self.matrix: Tensor
        self.register_buffer("matrix", 0.7 * torch.eye(SIZE) + 0.3 * torch.eye(SIZE).roll(1, 0))
        self.squares: list[float] = []

    def lower_loss(self, batch: Any) -> Tensor:
        x, y = self.upper[0], self.lower[0]
        return batch[0].mean() / 2 * (y - self.matrix @ x).square().sum() + batch[1].mean(0) @ y

    def upper_loss(self, batch: Any) -> Tensor:
        return batch[0].mean() * (self.lower[0] - 1).square().log1p().sum() + batch[1].mean(0) @ self.lower[0]

    def on_train_batch_start(self, *_: Any) -> None:
        gap = self.matrix @ self.upper[0].detach() - 1
        self.squares.append(float((2 * gap / (1 + gap**2) @ self.matrix).square().sum()))


def _mean_square(options: Options, solver: bl.Solver, steps: int, seed: int, size: int) -> tuple[float, float]:
    """The samples drawn, and the mean of ‖∇F‖² over the iterates, which the theorems bound."""
    generator = torch.Generator().manual_seed(seed)
    sets = []
    for _ in range(2):
        noise = torch.randn(size, 1 + SIZE, generator=generator)
        noise -= noise.mean(0)
        sets.append(TensorDataset(1 + noise[:, 0] / 2, noise[:, 1:]))
    model = _Known(solver)
    bare_trainer(options.device, max_steps=steps).fit(model, datamodule=bl.BilevelData(*sets, seed=seed))
    return model.solver_state.samples, float(np.mean(model.squares))


def run(options: Options) -> str:
    # For each method: its solver at 1/ε, the size of its data, and the theorem's slope.
    methods = {
        "AdaPAG": (lambda n: bl.AdaPAG(**_SETTINGS), 100, -1.0),
        "AdaVSPAG": (lambda n: bl.AdaVSPAG.for_accuracy(1 / n, **_SETTINGS), SAMPLES, -2 / 3),
        "Period 1": (lambda n: bl.AdaVSPAG(large_batch=n, period=1, **_SETTINGS), SAMPLES, -1 / 2),
    }
    lengths, rows = [max(round(n * options.scale), 2 + i) for i, n in enumerate(INVERSE_EPSILONS)], []
    with plot(options.output / "rates.png") as axes:
        for name, (solver, size, theory) in methods.items():
            seeds = range(1 if name == "AdaPAG" else options.seeds)
            runs = [[_mean_square(options, solver(n), n, seed, size) for seed in seeds] for n in lengths]
            samples, squares = np.mean(runs, 1).T
            slope = np.polyfit(np.log(samples), np.log(squares), 1)[0]
            (line,) = axes.loglog(samples, squares, "o", markersize=4, label=f"{name}: slope {slope:.2f}")
            guide = squares[0] * (samples / samples[0]) ** theory
            axes.loglog(samples, guide, "--", color=line.get_color(), linewidth=1)
            rows.append([name, f"{slope:.2f}", f"{theory:.2f}", f"{samples[-1]:,.0f}", f"{squares[-1]:.4f}"])
        axes.set(xlabel="samples", ylabel="mean of ‖∇F‖² over the iterates", title="Dashed: the theoretical slopes")
        axes.legend()
    return table(["Method", "Fitted slope", "Theory", "Samples at the least ε", "Mean ‖∇F‖² there"], rows)
