"""Writes a solver that inverts the Hessian by a Neumann series, and runs it on a problem with a known answer."""

from dataclasses import dataclass

import lightning
import matplotlib.pyplot as plt
import torch
from lightning.pytorch.callbacks import LambdaCallback
from torch import nn

import bilevel_lightning as bl
from bilevel_tasks import NoData


@dataclass(frozen=True)
class Neumann(bl.Solver):
    """A solver that approximates H⁻¹h by λ·Σ (I − λH)ᵏ·h, over the first `terms` powers."""

    upper_lr: float = 0.3
    lower_lr: float = 0.2
    terms: int = 20

    def update(
        self, problem: bl.SharedProblem, point: tuple[torch.Tensor, ...], state: bl.SolverState, stride: bl.Stride
    ) -> bl.Update:
        upper, curvature = problem.upper(point), problem.curvature(point)
        hypergradient, term = upper.upper, self.lower_lr * upper.lower
        for _ in range(self.terms):
            (hessian_product,), (mixed_product,) = curvature.products(term[None])
            hypergradient = hypergradient - mixed_product
            term = term - self.lower_lr * hessian_product
        x = point[0] - stride.factor * self.upper_lr * hypergradient
        y = point[1] - stride.factor * self.lower_lr * curvature.gradient
        return bl.Update((x, y), state, {"train/upper_loss": upper.loss})


CURVATURES = torch.tensor([1.0, 2.0, 4.0])
ANSWER = CURVATURES / (1 + 0.5 * CURVATURES**2)


class Quadratic(bl.BilevelModule):
    """y follows x / CURVATURES and should be close to 1, while x should be small."""

    def lower_loss(self, batch: object) -> torch.Tensor:
        return (CURVATURES * self.lower[0].square() / 2 - self.upper[0] * self.lower[0]).sum()

    def upper_loss(self, batch: object) -> torch.Tensor:
        return ((self.lower[0] - 1).square() + 0.5 * self.upper[0].square()).sum() / 2


def errors_of(solver: bl.Solver) -> list[float]:
    model, errors = Quadratic(nn.ParameterList([torch.zeros(3)]), nn.ParameterList([torch.zeros(3)]), solver), []
    record = LambdaCallback(on_train_batch_end=lambda *_: errors.append((model.upper[0] - ANSWER).norm().item()))
    lightning.Trainer(max_steps=80, barebones=True, callbacks=[record]).fit(model, NoData())
    return errors


errors = {f"{terms} terms": errors_of(Neumann(terms=terms)) for terms in (3, 20)}
errors["AdaPAG"] = errors_of(bl.AdaPAG(upper_lr=0.3, lower_lr=0.2, mirror=bl.Euclidean()))

figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
for name, curve in errors.items():
    print(f"{name}: x ends {curve[-1]:.0e} from the answer.")
    axes.semilogy(curve, label=name)
axes.set(xlabel="Step", ylabel="Distance from the answer")
axes.legend()
figure.savefig("own_solver.png")
