"""What the rivals of the paper's Table 1 share: their common settings, batches and diagnostics."""

from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Literal

from torch import Tensor

from ..errors import Checks
from ..groups import Group
from ..mirrors import Euclidean
from ..projection import Projection
from ..regularizers import Regularizer
from ..schedules import Schedule
from ..vectors import Point
from .contract import Solver, SolverState, Stride, Update, check_common
from .estimators import SharedEstimator
from .stability import WatchedState, advise, bouncing, watch


@dataclass(frozen=True, kw_only=True)
class Rival(Solver):
    """A rule for a shared lower network, with Euclidean steps unless it says otherwise.

    Args:
        upper_lr: The step size of x.
        lower_lr: The step size of y.
        batch: The samples of all workers in a step, for each loss. `None` is the whole data.
        projection: MGBiO's family takes all of it, and the other rules with products its `products`.
        regularizer: h, whose prox follows each step of x.
        schedule: A factor on both step sizes. The default is constant.
        groups: Parameters with step sizes or weight decay of their own.
        lower_steps: Above 1, plain steps of y on fresh batches follow the rule's.
        micro_batch: The most samples that a worker holds graphs for at once. The default is 1,024.
        output: "random" ends on a uniformly random iterate.
    """

    State: ClassVar[type[SolverState]] = WatchedState
    shardable: ClassVar[bool] = True
    episodic: ClassVar[bool] = False

    upper_lr: float = 1e-2
    lower_lr: float = 1e-2
    batch: int | None = None
    projection: Projection = field(default_factory=Projection)
    regularizer: Regularizer | None = None
    schedule: Schedule | None = None
    groups: list[Group] | None = None
    lower_steps: int = 1
    micro_batch: int | None = None
    output: Literal["last", "random"] = "last"

    mirror = lower_mirror = Euclidean()

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check_common(self, check)
            check.positive(lower_lr=self.lower_lr)
            check.count(batch=self.batch)
            self._check(check)

    def _check(self, check: Checks) -> None:
        """Of the rule's own settings."""

    @abstractmethod
    def rule(self, problem: SharedEstimator, point: Point, state: Any, stride: Stride) -> Update: ...

    def batch_size(self, step: int, *, upper: bool = False) -> int | None:
        return self.batch

    def update(self, problem: SharedEstimator, point: Point, state: Any, stride: Stride) -> Update:
        update = self.rule(problem, point, state, stride)
        state, moves = watch(update.state, point[1], update.point[1], problem.spaces[1])
        return update._replace(state=state, diagnostics={**update.diagnostics, **moves})

    def settle(self, state: Any, diagnostics: dict[str, float]) -> Any:
        state, excess = bouncing(state, diagnostics)
        advise(self, diagnostics, excess)
        return state


def descend(stride: Stride, point: Point, upper: Tensor, lower: Tensor) -> Point:
    """Euclidean steps of x and y against two gradients."""
    upper = stride.clipped(upper, 0)
    return stride.upper(point[0], upper, upper, {})[0], stride.lower(point[1], lower, {})[0]


def scaled(stride: Stride, factor: float) -> Stride:
    return replace(stride, factor=stride.factor * factor)


def logs(stride: Stride, losses: tuple[Tensor, Tensor], upper: Tensor, lower: Tensor) -> dict[str, Tensor | float]:
    """Of f and g, of the gradient that x follows, and of ∇_y g."""
    spaces = stride.problem.spaces
    return {
        "train/upper_loss": losses[0],
        "train/lower_loss": losses[1],
        "solver/hypergradient_norm": spaces[0].norm(upper)[0],
        "solver/lower_grad_norm": spaces[1].norm(lower)[0],
    }
