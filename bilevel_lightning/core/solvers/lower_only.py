"""Ordinary training of the lower variables, as a baseline with the same batches, logs and checkpoints."""

from dataclasses import dataclass
from typing import Any, Literal

from ..errors import Checks
from ..groups import Group
from ..mirrors import Mirror
from ..schedules import Schedule
from ..vectors import Point
from .base import Solver, SolverState, Stride, Update, fixed_micro_batch, mirrors_of


@dataclass(frozen=True, kw_only=True)
class LowerOnly(Solver):
    """A solver that trains y as any optimizer would, and leaves x where it is.

    Choose it as the baseline that shows what learning x adds.

    Args:
        lower_lr: The step size of the lower variables. Lower it if the lower loss rises.
        lower_mirror: The rule for their steps. The default is `RMSProp()`.
        schedule: Scales the step size along the run. The default keeps it constant.
        groups: Parameter groups with a step size or a weight decay of their own.
        lower_steps: The steps of y in each of Lightning's steps. Give the number of the solver that you compare with.
        plain_batch: The samples of all ranks in each of them. `None` is the whole data.
        micro_batch: The most samples that a rank takes in one pass. Lower it to save memory. The default is 1,024,
            and "auto" follows the device's memory.

    Examples:
        >>> model = tasks.Toy(bl.LowerOnly(lower_lr=0.2, lower_mirror=bl.Euclidean()), x=0.25)
        >>> lightning.Trainer(max_steps=20, barebones=True).fit(model, tasks.NoData())
        >>> model.upper[0].item(), round(model.lower[0].item(), 3)
        (0.25, 0.0)
    """

    lower_lr: float = 1e-2
    lower_mirror: Mirror | None = None
    schedule: Schedule | None = None
    groups: list[Group] | None = None
    lower_steps: int = 1
    plain_batch: int | None = None
    micro_batch: int | Literal["auto"] | None = None

    upper_lr = 0.0
    shardable = True

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.positive(lower_lr=self.lower_lr)
            check.count(lower_steps=self.lower_steps, plain_batch=self.plain_batch, micro_batch=fixed_micro_batch(self))
            check.instance(Mirror, lower_mirror=self.lower_mirror)
            check.instance(Schedule, schedule=self.schedule)

    @classmethod
    def like(cls, solver: Solver) -> "LowerOnly":
        """Returns a `LowerOnly` that takes as many steps of y as `solver` does, with the same settings."""
        return cls(
            lower_lr=solver.lower_lr,
            lower_mirror=mirrors_of(solver)[1],
            schedule=solver.schedule,
            groups=solver.groups,
            lower_steps=solver.lower_steps,
            plain_batch=solver.plain_batches()[1],
            micro_batch=solver.micro_batch,
        )

    def update(self, problem: Any, point: Point, state: SolverState, stride: Stride) -> Update:
        return Update(point, state, {})

    def batch_size(self, step: int, *, upper: bool = False) -> int:
        return 0

    def plain_batches(self) -> tuple[int, int | None]:
        return self.lower_steps, self.plain_batch
