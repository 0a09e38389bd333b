"""Plain training, as a baseline with the same batches, logs and checkpoints."""

from dataclasses import dataclass
from typing import Any

from ..errors import Checks
from ..groups import Group
from ..mirrors import Mirror
from ..schedules import Schedule
from ..vectors import Point
from .contract import Solver, SolverState, Stride, Update, mirrors_of


@dataclass(frozen=True, kw_only=True)
class LowerOnly(Solver):
    """Takes only plain steps of y, and leaves x where it is. The arguments are `AdaVSPAG`'s."""

    lower_lr: float = 1e-2
    lower_mirror: Mirror | None = None
    schedule: Schedule | None = None
    groups: list[Group] | None = None
    lower_steps: int = 1
    plain_batch: int | None = None
    micro_batch: int | None = None

    upper_lr = 0.0
    shardable = True

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.positive(lower_lr=self.lower_lr)
            check.count(lower_steps=self.lower_steps, plain_batch=self.plain_batch, micro_batch=self.micro_batch)
            check.instance(Mirror, lower_mirror=self.lower_mirror)
            check.instance(Schedule, schedule=self.schedule)

    @classmethod
    def like(cls, solver: Solver) -> "LowerOnly":
        """With as many steps of y as `solver` takes, of the same kind."""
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
