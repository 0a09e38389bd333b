"""The paper's example, whose lower loss satisfies the Polyak-Łojasiewicz condition and has a singular Hessian."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import bilevel_lightning as bl


class Toy(bl.BilevelModule):
    """The paper's example in two scalars, with a known solution. Choose it for a first test of a solver.

    The losses are f = xy² + y − x − 1 + x³ and g = y² + sin²y + x. On [0, 1] the solution is x = 1/√3 and y = 0.

    Args:
        solver: The solver, which should have `Box(0, 1)` as its regularizer.
        x: The initial value of x.
        y: The initial value of y. At π/2 the Hessian is 0.

    Examples:
        >>> model = tasks.Toy(x=1.0, y=0.0)
        >>> model.upper_loss(None).item()
        -1.0
    """

    def __init__(self, solver: bl.Solver | None = None, x: float = 0.1, y: float = 1.0) -> None:
        upper, lower = (nn.ParameterList([torch.tensor(float(start))]) for start in (x, y))
        super().__init__(upper, lower, solver or bl.AdaPAG(regularizer=bl.Box(0, 1)))

    def lower_loss(self, batch: Any) -> Tensor:
        x, y = self.upper[0], self.lower[0]
        return y**2 + y.sin() ** 2 + x

    def upper_loss(self, batch: Any) -> Tensor:
        x, y = self.upper[0], self.lower[0]
        return x * y**2 + y - x - 1 + x**3

    def on_validation_epoch_end(self) -> None:
        x, y = self.upper[0].item(), self.lower[0].item()
        # While y is away from its minimum, f can lie below its value at the solution. The residual therefore takes the
        # place of f in choosing the best weights.
        self.report({"toy/x": x, "toy/y": y, "toy/residual": abs(3 * x**2 - 1) + abs(y)})


class NoData(bl.BilevelData):
    """A placeholder data module for losses that take no samples.

    Examples:
        >>> tasks.NoData().lower_rows()
        1
    """

    def __init__(self) -> None:
        placeholder = TensorDataset(torch.zeros(1))
        super().__init__(placeholder, placeholder)

    def describe(self) -> list[str]:
        return []
