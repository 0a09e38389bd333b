"""The solver that differentiates through the training of y."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, Literal

import torch
from torch import Tensor

from ..errors import Checks
from ..groups import Group
from ..mirrors import DiagonalMirror, Mirror, TorchOptimizer
from ..precision import all_digits
from ..problems import SharedProblem
from ..projection import Projection
from ..regularizers import Regularizer
from ..schedules import Schedule
from ..unrolling.optimizers import DifferentiableOptimizer, Moments, as_torch_optimizer
from ..unrolling.reverse_pass import Derivative, GrowthLimit, OptimizerStep, ReversePass, Stage, Training
from ..unrolling.state_store import StateStore
from ..vectors import Point
from .base import Solver, SolverState, Stride, Update, check_common


@dataclass(frozen=True)
class UnrolledState(SolverState):
    """The state of `Unrolled`.

    Attributes:
        start: The initial y, to which a `restart` goes back.
        moments: The state of y's optimizer, which persists without `restart`.
    """

    start: Tensor | None = None
    moments: Moments = field(default_factory=dict)


@dataclass(frozen=True)
class Unrolled(Solver):
    """A solver that takes `lower_steps` steps of y, and moves x along the exact derivative of the final upper loss.

    Choose it when y is trained for a fixed time and does not converge, as in fine-tuning. It replays the steps from
    stored states, so its memory grows as the root of their number. A step of x costs about four times that training.

    Its passes use neither autocast nor TF32, whatever the Trainer's precision, since the derivative would be noise.

    Of K steps it stores about every √K-th state on the host, and replays the segment between two of them when the
    reverse pass gets there. That is about 7√K vectors of y's size with Adam. It also keeps the gradients of the last
    21√K steps, up to 268 MB, so that those replay without a pass. With `on_disk` it writes about six times in each
    direction, and more often in a long training.

    Args:
        upper_lr: The step size of the upper variables. Lower it if the upper loss jumps.
        lower_lr: The step size of the lower variables. Lower it if the derivative blows up.
        lower_steps: The steps of y for each step of x. Give as many as the training that you have in mind takes.
        mirror: The rule that adapts the steps of x. The default is `RMSProp()`.
        lower_mirror: The optimizer of y: a `TorchOptimizer` with SGD, Adam, AdamW, RMSprop or Adagrad, or a built-in
            mirror that is equivalent to one of those. The default is AdamW.
        batch: The samples of all ranks in one step of y. `None` is the whole set.
        restart: Sends y back to its first values, with a fresh optimizer, before each step of x. Between the steps the
            module has the trained y all the same. Without it, y and its optimizer continue from step to step.
        upper_batch: The samples of the upper loss in a step. Fewer are quicker and noisier. `None` is the whole set.
        root_eps: The constant added under the square root in Adam and similar optimizers. About 1e-6 makes training
            smoother, and its derivative a better guide. With 0 the rule is torch's own.
        lower_schedule: A factor on `lower_lr` along the steps of y, anew for each step of x.
        schedule: A factor on `upper_lr` along the run, and without `restart` on `lower_lr` too.
        regularizer: A penalty or a constraint on x (h in the paper), such as `L1` or `Box`. The default is none.
        groups: Parameter groups with a step size or a weight decay of their own.
        projection: Only its kind of `products` and its `micro_batch` count. With finite differences the derivative is
            no longer exact.
        micro_batch: The most samples that a rank takes in one pass. Lower it to save memory. The default is 1,024,
            and "auto" follows the device's memory.
        on_disk: Under a `Run`, keeps the stored states in its folder. A step that was stopped then resumes from them.
        output: Which x the run ends on: the "last", or a "random" one of its steps.
        most_growth: How far the derivative in y may grow in the reverse pass, before the step is refused. A noisy
            hypergradient still serves x, but rows' scores are mostly noise past about 50.

    Examples:
        >>> model = tasks.Toy(bl.Unrolled(upper_lr=0.02, lower_lr=0.1, lower_steps=3))
        >>> lightning.Trainer(max_steps=40, barebones=True).fit(model, tasks.NoData())
        >>> round(model.upper[0].item(), 2)  # the answer is 1/√3
        0.58
    """

    State: ClassVar[type[SolverState]] = UnrolledState
    episodic: ClassVar[bool] = False
    unrolls: ClassVar[bool] = True

    upper_lr: float = 1e-2
    lower_lr: float = 1e-3
    lower_steps: int = 20
    mirror: Mirror | None = None
    lower_mirror: Mirror | None = None
    batch: int | None = None
    restart: bool = False
    upper_batch: int | None = None
    root_eps: float = 0.0
    lower_schedule: Schedule | None = None
    schedule: Schedule | None = None
    regularizer: Regularizer | None = None
    groups: list[Group] | None = None
    projection: Projection = field(default_factory=Projection)
    micro_batch: int | Literal["auto"] | None = None
    on_disk: bool = False
    output: Literal["last", "random"] = "last"
    most_growth: float = 1e8

    def __post_init__(self) -> None:
        if self.lower_mirror is None:
            object.__setattr__(self, "lower_mirror", TorchOptimizer("AdamW"))
        with Checks(self) as check:
            check_common(self, check)
            check.positive(lower_lr=self.lower_lr, most_growth=self.most_growth)
            check.count(batch=self.batch, upper_batch=self.upper_batch)
            check.non_negative(root_eps=self.root_eps)
            check.instance(Mirror, mirror=self.mirror, lower_mirror=self.lower_mirror)
            check.instance(Schedule, lower_schedule=self.lower_schedule)
            check.that(
                self.regularizer is None or isinstance(self.mirror, DiagonalMirror | None),
                "A `regularizer` needs a diagonal `mirror`; give RMSProp, Adagrad or Euclidean.",
            )
        as_torch_optimizer(self.lower_mirror)

    def batch_size(self, step: int, *, upper: bool = False) -> int | None:
        return self.upper_batch if upper else self.batch

    def plain_batches(self) -> tuple[int, int | None]:
        return 0, self.batch

    def update(self, problem: SharedProblem, point: Point, state: UnrolledState, stride: Stride) -> Update:
        derivative = self.derivative(problem, point, state, stride)
        gradient = stride.clipped(derivative.hypergradient, 0)
        x, mirror_state = stride.upper(point[0], gradient, gradient, state.mirrors[0])
        if self.restart:
            state = replace(state, start=point[1] if state.start is None else state.start, moments={})
        else:
            state = replace(state, start=None, moments=derivative.end.moments)
        diagnostics = {"train/upper_loss": derivative.upper_loss, "train/lower_loss": derivative.lower_loss}
        diagnostics["solver/hypergradient_norm"] = problem.spaces[0].norm(derivative.hypergradient)[0]
        return Update((x, derivative.end.y), replace(state, mirrors=(mirror_state, {})), diagnostics)

    def derivative(self, problem: SharedProblem, point: Point, state: UnrolledState, stride: Stride) -> Derivative:
        """Returns the derivative of the upper loss after the steps of y that follow `point`.

        It is computed in full precision, since rounding errors would grow from step to step.
        """
        with all_digits(point[1].device):
            return self._derivative(problem, point, state, stride)

    def _derivative(self, problem: SharedProblem, point: Point, state: UnrolledState, stride: Stride) -> Derivative:
        initial = Stage(point[1], state.moments)
        if self.restart:
            initial = Stage(point[1] if state.start is None else state.start, {})
        if stride.step == 0:  # A layer with no second derivative fails here, and not after the whole training.
            problem.unrolled_products((point[0], initial.y), 0, torch.zeros_like(initial.y))
        remedy = f"Lower `lower_lr`, now {self.lower_lr:g}, or `lower_steps`"
        if as_torch_optimizer(self.lower_mirror).name != "SGD":
            remedy += f", or raise `root_eps`, now {self.root_eps:g}, to {max(100 * self.root_eps, 1e-6):g}"
        store = problem.state_store if self.on_disk else StateStore()
        training = Training(initial, self._rule(stride, initial.y), self.lower_steps)
        reverse_pass = ReversePass(problem, point[0], training, store, GrowthLimit(self.most_growth, remedy))
        # This text is stored on disk, so a stopped step resumes only while these `repr`s stay the same.
        return reverse_pass.run(repr((self, stride.step, stride.factor, problem.seed, problem.rates, problem.clip)))

    def _rule(self, stride: Stride, like: Tensor) -> OptimizerStep:
        """Returns the differentiable step of y, with the gradient clipping, the groups and the schedule applied."""
        assert self.lower_mirror is not None
        optimizer = DifferentiableOptimizer(self.lower_mirror, root_eps=self.root_eps)
        lr: float | Tensor = self.lower_lr * (1.0 if self.restart else stride.factor)
        decays = None
        if rates := stride.problem.rates[1]:
            pairs = list(zip(rates, stride.shapes[1], strict=True))
            factors, decays = (
                torch.cat([like.new_full([torch.Size(shape).numel()], rate[field_index]) for rate, shape in pairs])
                for field_index in (0, 1)
            )
            lr = lr * factors

        def step_once(state: Stage, gradient: Tensor, step: int) -> Stage:
            step_size = lr * self.lower_schedule.factor(step, step / self.lower_steps) if self.lower_schedule else lr
            (y,), (moments,) = optimizer.step([state.y], [stride.clipped(gradient, 1)], [state.moments], [step_size])
            return Stage(y if decays is None else y - step_size * decays * state.y, moments)

        return step_once
