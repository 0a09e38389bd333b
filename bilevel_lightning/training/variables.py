"""A module's trainable parameters as the solver's flat point."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..core.vectors import Point, flatten, unflatten


def trainable(*modules: nn.Module) -> list[Tensor]:
    """Each parameter that is not frozen, once, however many places it is tied to."""
    return list(dict.fromkeys(p for module in modules for p in module.parameters() if p.requires_grad))


class Variables:
    """Groups of parameters, one for each vector of a point. The parameters stay the module's own."""

    def __init__(self, groups: Sequence[Sequence[Tensor]]) -> None:
        self.groups = groups
        self.shapes = [[parameter.shape for parameter in group] for group in groups]
        with torch.no_grad():
            self.point: Point = tuple(flatten(group) for group in groups)

    def load(self, point: Point) -> None:
        """Writes `point` into the parameters, which ends the life of any graph built on them."""
        if point is self.point:
            return
        with torch.no_grad():
            for group, vector, shapes in zip(self.groups, point, self.shapes, strict=True):
                torch._foreach_copy_(list(group), unflatten(vector, shapes))
        self.point = point
