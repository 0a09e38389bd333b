"""A small smooth problem as plain functions, for transcriptions to follow."""

import torch
from torch import nn

import bilevel_lightning as bl


class Functional(bl.BilevelModule):
    """Losses f(x, y, batch) and g(x, y, batch). It notes each step's batches and iterates."""

    def __init__(self, f, g, x, y, solver):
        super().__init__(nn.ParameterList([x.clone()]), nn.ParameterList([y.clone()]), solver)
        self.f, self.g, self.batches, self.iterates = f, g, [], []

    def lower_loss(self, batch):
        return self.g(self.upper[0], self.lower[0], batch)

    def upper_loss(self, batch):
        return self.f(self.upper[0], self.lower[0], batch)

    def on_train_batch_end(self, outputs, step, index):
        self.batches.append({name: [torch.cat([b[0] for b in share.held])] for name, share in step.shares.items()})
        self.iterates.append((self.upper[0].detach().clone(), self.lower[0].detach().clone()))


def f(x, y, batch):
    return (batch[0] @ y - 2).square().mean() + (batch[0][:, :4] @ x * y[0]).sin().mean()


def g(x, y, batch):
    return (2 * (batch[0] @ y + batch[0][:, 1:] @ x).sin() + batch[0] @ y * (x @ x)).mean() + 0.2 * y @ y
