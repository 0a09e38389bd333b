"""The placeholder that Lightning and its callbacks see in place of an optimizer."""

from collections.abc import Sequence
from typing import Any

import torch
from lightning import Trainer
from torch import Tensor, nn

from ..core.errors import BilevelError
from ..core.groups import Rate, rates_by_name
from ..core.solvers.base import Solver
from ..engine.variables import Groups


class Steps(torch.optim.Optimizer):
    """An optimizer that only counts Lightning's `global_step` and exposes the step sizes. The solver takes the steps.

    It has one parameter group for x and one for y, and callbacks may add more. Each group keeps its scheduled step
    size as `scheduled`. If a callback sets another `lr`, the ratio of the two is kept as a factor on the schedule.
    """

    def __init__(self, groups: Groups, sizes: Sequence[float]) -> None:
        parts = zip(("upper", "lower"), groups, sizes, strict=False)
        super().__init__(
            [{"name": name, "params": list(parameters), "lr": lr, "scheduled": lr} for name, parameters, lr in parts],
            {},
        )

    def step(self, closure: Any = None) -> Any:
        return closure() if closure else None

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Does nothing, since callbacks add their groups again at another time. `restore` loads the groups later."""

    def restore(self, stored: Sequence[dict[str, Any]]) -> None:
        """Takes the step sizes from a checkpoint's parameter groups."""
        for group, before in zip(self.param_groups, stored, strict=False):
            if "scheduled" in before:
                group.update(lr=before["lr"], scheduled=before["scheduled"])

    def set_step_sizes(self, sizes: Sequence[float], variables: Groups) -> None:
        """Sets each group's step size for the next step, from the scheduled `sizes` of x and y."""
        for group in self.param_groups:
            level = int(len(variables) > 1 and not set(variables[1]).isdisjoint(group["params"]))
            before = group.get("scheduled", self.param_groups[level]["scheduled"])
            factor = group["lr"] / before if before else 1.0
            group["next"] = factor * sizes[level], sizes[level]
        for group in self.param_groups:
            group["lr"], group["scheduled"] = group.pop("next")

    def rates(self, layers: nn.Module, solver: Solver, variables: Groups) -> list[list[Rate]]:
        """Returns each parameter's `Rate`, from the solver's `groups` and the factors that callbacks have set.

        The list of x or of y is empty if all its rates are the default. Call `set_step_sizes` first.
        """
        changed = [group for group in self.param_groups if group["lr"] != group["scheduled"]]
        if not changed and not solver.groups:
            return [[], []]
        factors = {weight: group["lr"] / group["scheduled"] for group in changed for weight in group["params"]}
        named = dict(layers.named_parameters())
        # A config's group for a whole part, such as the method, also suits a part that has no parameters.
        empty = {f"{name}.*" for name, part in layers.named_children() if next(part.parameters(), None) is None}
        groups = [group for group in solver.groups or [] if group.names not in empty]
        configured: dict[Tensor, Rate] = {
            named[name]: rate for name, rate in rates_by_name(groups, list(named)).items()
        }
        rates = [[configured.get(weight, Rate()) for weight in members] for members in variables]
        rates = [
            [Rate(factor * factors.get(weight, 1.0), decay) for weight, (factor, decay) in zip(*pair, strict=True)]
            for pair in zip(variables, rates, strict=True)
        ]
        return [members if set(members) != {Rate()} else [] for members in rates]


def placeholder_optimizer(trainer: Trainer) -> Steps:
    """Returns the Trainer's `Steps`, and raises if the module has configured an optimizer or a scheduler of its own."""
    if len(trainer.optimizers) != 1 or not isinstance(trainer.optimizers[0], Steps) or trainer.lr_scheduler_configs:
        raise BilevelError(
            f"{type(trainer.lightning_module).__name__} has a `configure_optimizers` of its own, and the solver takes "
            "the steps. Remove it, and give the solver the optimizer as `mirror=bl.TorchOptimizer(...)`, parameter "
            "groups as `groups=[bl.Group(...)]`, and the scheduler as `schedule=`."
        )
    return trainer.optimizers[0]
