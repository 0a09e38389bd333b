"""What the baseline solvers of the paper's Table 1 share: their settings, batches and diagnostics."""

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
from .base import Solver, SolverState, Stride, Update, check_common
from .estimators import SharedEstimator
from .stability.oscillation import OscillationState, detect_oscillation, record_update, suggest_stable_lr


@dataclass(frozen=True, kw_only=True)
class BaselineSolver(Solver):
    """The base class of the baselines, which solve a shared lower problem and by default take Euclidean steps.

    A baseline that computes no spectrum warns of too large a `lower_lr` when y oscillates with updates that no longer
    shrink.

    Args:
        upper_lr: The step size of the upper variables. Lower it if the upper loss jumps, and raise it if x hardly
            moves.
        lower_lr: The step size of the lower variables. Lower it if the lower loss rises.
        batch: The samples that all ranks together draw for each loss in a step. More are slower and less noisy.
            `None` is the whole data.
        projection: How the inverse Hessian is approximated. MGBiO and its stochastic variants use all of its settings,
            and the other baselines only its kind of `products`.
        regularizer: A penalty or a constraint on x (h in the paper), such as `L1` or `Box`. The default is none.
        schedule: Scales both step sizes along the run, as `Linear` and `Cosine` do. The default keeps them constant.
        groups: Parameter groups with a step size or a weight decay of their own.
        lower_steps: The steps of y for each step of x. All but one are ordinary training steps. Raise it if y lags
            behind x.
        micro_batch: The most samples that a rank takes in one pass. Lower it to save memory. The default is 1,024,
            and "auto" follows the device's memory.
        output: Which x the run ends on: the "last", or a "random" one of its steps, which is what the paper's theorems
            are about.
    """

    State: ClassVar[type[SolverState]] = OscillationState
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
    micro_batch: int | Literal["auto"] | None = None
    output: Literal["last", "random"] = "last"

    mirror = lower_mirror = Euclidean()

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check_common(self, check)
            check.positive(lower_lr=self.lower_lr)
            check.count(batch=self.batch)
            self._check(check)

    def _check(self, check: Checks) -> None:
        """Checks the settings that a subclass adds."""

    @abstractmethod
    def rule(self, problem: SharedEstimator, point: Point, state: Any, stride: Stride) -> Update:
        """Returns the next point and state, as `Solver.update` does. The base class adds the oscillation check."""

    def batch_size(self, step: int, *, upper: bool = False) -> int | None:
        return self.batch

    def update(self, problem: SharedEstimator, point: Point, state: Any, stride: Stride) -> Update:
        update = self.rule(problem, point, state, stride)
        state, update_statistics = record_update(update.state, point[1], update.point[1], problem.spaces[1])
        return update._replace(state=state, diagnostics={**update.diagnostics, **update_statistics})

    def settle(self, state: Any, diagnostics: dict[str, float]) -> Any:
        state, lr_times_curvature = detect_oscillation(state, diagnostics)
        suggest_stable_lr(self, diagnostics, lr_times_curvature)
        return state


def descend(stride: Stride, point: Point, upper: Tensor, lower: Tensor) -> Point:
    """Returns the point after a Euclidean step of x and y along the gradients `upper` and `lower`."""
    upper = stride.clipped(upper, 0)
    return stride.upper(point[0], upper, upper, {})[0], stride.lower(point[1], lower, {})[0]


def scaled(stride: Stride, factor: float) -> Stride:
    """Returns `stride` with both step sizes multiplied by `factor`."""
    return replace(stride, factor=stride.factor * factor)


def baseline_diagnostics(
    stride: Stride, losses: tuple[Tensor, Tensor], upper: Tensor, lower: Tensor
) -> dict[str, Tensor | float]:
    """Returns the diagnostics of the losses f and g, of the gradient that x follows, and of ∇_y g."""
    spaces = stride.problem.spaces
    return {
        "train/upper_loss": losses[0],
        "train/lower_loss": losses[1],
        "solver/hypergradient_norm": spaces[0].norm(upper)[0],
        "solver/lower_grad_norm": spaces[1].norm(lower)[0],
    }
