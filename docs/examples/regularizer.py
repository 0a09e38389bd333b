"""Tunes 40 penalties of a regression at once, where a grid search could tune one."""

import lightning
import matplotlib.pyplot as plt
import torch
from torch import nn
from torch.utils.data import TensorDataset

import bilevel_lightning as bl


class Penalties(bl.BilevelModule):
    """x is the logarithm of each weight's penalty, and y is the regression."""

    def upper_loss(self, batch: list[torch.Tensor]) -> torch.Tensor:
        inputs, targets = batch
        return (self.lower(inputs) - targets).square().mean()

    def lower_loss(self, batch: list[torch.Tensor]) -> torch.Tensor:
        return self.upper_loss(batch) + (self.upper[0].exp() * self.lower.weight.square()).sum()


lightning.seed_everything(0)
inputs = torch.randn(5260, 40)
targets = inputs[:, :5].sum(1, keepdim=True) + 0.5 * torch.randn(5260, 1)  # only five inputs matter
train, val, test = zip(inputs.split([60, 200, 5000]), targets.split([60, 200, 5000]), strict=True)

solver = bl.AdaPAG(
    upper_lr=0.03,
    lower_lr="auto",
    lower_mirror=bl.Euclidean(),
    lower_steps=10,
    regularizer=bl.Box(-6, 1),
)
model = Penalties(nn.ParameterList([torch.full((40,), -2.0)]), nn.Linear(40, 1, bias=False), solver)
lightning.Trainer(max_steps=150, barebones=True).fit(model, bl.BilevelData(TensorDataset(*train), TensorDataset(*val)))
learnt_error = model.upper_loss(test).item()


def ridge_error(penalty: float, part: tuple[torch.Tensor, torch.Tensor]) -> float:
    """Returns the error of ridge regression on the same training data, with one penalty for all weights."""
    weights = torch.linalg.solve(train[0].T @ train[0] / 60 + penalty * torch.eye(40), train[0].T @ train[1] / 60)
    return (part[0] @ weights - part[1]).square().mean().item()


grid_error = ridge_error(min(torch.logspace(-4, 1, 50).tolist(), key=lambda penalty: ridge_error(penalty, val)), test)
print(f"Test error: {learnt_error:.2f} with a penalty for each weight, and {grid_error:.2f} with the best single one.")

figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.bar(range(40), model.upper[0].detach().exp(), color=["C1"] * 5 + ["C0"] * 35, log=True)
axes.set(xlabel="Input (the first five matter)", ylabel="Learnt penalty")
figure.savefig("regularizer.png")
