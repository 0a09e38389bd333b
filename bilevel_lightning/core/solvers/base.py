"""The solver interface: frozen settings, a separate state, and an update rule that maps one point to the next."""

import math
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple

import torch
from torch import Tensor

from ..errors import Checks, NonFiniteError
from ..groups import Group, step_at_rates
from ..mirrors import Mirror, MirrorState, Move, RMSProp
from ..problems import Problem
from ..projection import Projection
from ..regularizers import Regularizer
from ..schedules import Schedule
from ..seeds import derive_seed
from ..vectors import Point, Shapes
from .stability.safeguard import StepSizeSafeguard

_MIN_FACTOR = 1e-8  # A schedule's factor is at least this.


@dataclass(frozen=True)
class SolverState:
    """Everything that a solver's next step needs besides the variables. A checkpoint stores its fields.

    For state of your own, add fields in a subclass, and name that as the solver's `State`. They may be numbers,
    tensors, and tuples or dicts of them.

    Attributes:
        VECTORS: The fields and dict keys that hold vectors like x (0) or like y (1). Sharding needs them.
        POINTS: The fields and dict keys that hold points.

    Examples:
        >>> model = tasks.Toy()
        >>> lightning.Trainer(max_steps=3, barebones=True).fit(model, tasks.NoData())
        >>> model.solver_state.step
        3
    """

    VECTORS: ClassVar[Mapping[str, int]] = {}
    POINTS: ClassVar[Collection[str]] = ("output",)

    step: int = 0
    began: int = 0  # The step at which the set of trainable parameters last changed, which resets the state.
    samples: int = 0  # The number of samples drawn.
    evaluations: int = 0  # A sample that is evaluated at two points counts twice.
    products: int = 0
    mirrors: tuple[MirrorState, ...] = ({}, {})
    output: Point | None = None  # The iterate that `output="random"` has chosen so far.


class Update(NamedTuple):
    """The result of a solver's `update`: the next point and state, and numbers to log.

    Attributes:
        diagnostics: Numbers to log, the same on every rank. They are read from the device together.
        fresh: Whether y and its mirror's state are new tensors that nothing else refers to, so that plain steps may
            overwrite them.
        point: The next x and y, as flat vectors.
        state: The next state.
        eigenvalues: The eigenvalues of the lower Hessian, if the solver has computed any. They are logged.

    Examples:
        >>> update = bl.Update((torch.zeros(2), torch.ones(3)), bl.SolverState(), {"train/upper_loss": 0.5})
        >>> update.point[1]
        tensor([1., 1., 1.])
    """

    point: Point
    state: Any
    diagnostics: Mapping[str, Tensor | float]
    eigenvalues: Tensor | None = None
    fresh: bool = False


class StepResult(NamedTuple):
    """The result of `Solver.step`, with the diagnostics as Python numbers."""

    point: Point
    state: Any
    diagnostics: dict[str, float]
    eigenvalues: Tensor | None


@dataclass(frozen=True)
class Stride:
    """The step sizes of one solver step, with mirror steps that apply the parameter groups and gradient clipping.

    You meet it when you write a `Solver`, and never build one.

    Attributes:
        step: The number of steps since the state began.
        factor: What the schedule multiplies both step sizes by.
        lower_lr: The step size of y, before that factor.

    Examples:
        >>> class Inspect(bl.Solver):
        ...     upper_lr, lower_lr, schedule = 1.0, 1.0, bl.Linear()
        ...     def update(self, problem, point, state, stride):
        ...         print(stride.step, stride.factor)
        ...         return bl.Update(point, state, {})
        >>> lightning.Trainer(max_steps=2, barebones=True).fit(tasks.Toy(Inspect()), tasks.NoData())
        0 1.0
        1 0.5
    """

    solver: "Solver"
    problem: Problem
    shapes: Sequence[Shapes]
    step: int
    factor: float
    lower_lr: float

    def clipped(self, gradient: Tensor, group: int) -> Tensor:
        """Returns a gradient in x (`group` 0) or y (`group` 1), clipped to the Trainer's `gradient_clip_val`."""
        if self.problem.clip is None:
            return gradient
        bound, algorithm = self.problem.clip
        if algorithm == "value":  # Adding 0·gradient turns an infinity into NaN, so that the step is still refused.
            return gradient.clamp(-bound, bound).add_(gradient, alpha=0)
        return gradient * (bound / self.problem.spaces[group].norm(gradient)).clamp(max=1)

    def upper(self, x: Tensor, gradient: Tensor, direction: Tensor, state: MirrorState) -> tuple[Tensor, MirrorState]:
        """Returns x and the mirror's state after a proximal step along `direction`.

        The mirror adapts to `gradient`, which you should pass through `clipped` first.
        """
        solver = self.solver
        move = Move(
            x, gradient, direction, self.shapes[0], self.factor * solver.upper_lr, self.step, solver.regularizer
        )
        return self._mirror_step(0, move, state, overwrite=False)

    def lower(
        self, y: Tensor, gradient: Tensor, state: MirrorState, number: int = 0, *, overwrite: bool = False
    ) -> tuple[Tensor, MirrorState]:
        """Returns y and the mirror's state after a step along `gradient`, which it clips.

        `number` counts the earlier steps of y in this solver step. With `overwrite`, it may reuse the memory of its
        arguments.
        """
        solver, gradient = self.solver, self.clipped(gradient, 1)
        count = self.step * solver.lower_steps + number
        move = Move(y, gradient, gradient, self.shapes[1], self.factor * self.lower_lr, count)
        return self._mirror_step(1, move, state, overwrite)

    def _mirror_step(self, group: int, move: Move, state: MirrorState, overwrite: bool) -> tuple[Tensor, MirrorState]:
        mirror, space = mirrors_of(self.solver)[group], self.problem.spaces[group]
        mirror = mirror.on_shards(space) if space.sharded else mirror
        if rates := self.problem.rates[group]:
            return step_at_rates(mirror, move, state, rates, overwrite)
        return mirror.overwrite(move, state) if overwrite else mirror.step(move, state)


class Solver(ABC):
    """The base class of all solvers, each of which consists of a few settings and an update rule.

    For one of your own, subclass it, set `upper_lr` and `lower_lr`, and write `update`.

    The library handles distributed training, micro-batches, plain steps, the schedule, resuming and logging, and
    refuses a step that is not finite. The attributes are `AdaPAG`'s arguments.

    Attributes:
        State: The class of the solver's state.
        shardable: Whether it takes all inner products through the problem's `spaces`.
        episodic: Whether it can take an `EpisodicProblem`.
        unrolls: Whether it gets a lower batch for each of its `lower_steps`, instead of one for the step.
        period: The number of steps after which it renews its estimates. A run resumes only with the same value.
        carry: How much of the last estimate's error a step corrects, as in `AdaVSPAG`. The default is 0.

    Examples:
        >>> class Alternating(bl.Solver):  # it ignores that y follows x
        ...     upper_lr = lower_lr = 0.2
        ...     def update(self, problem, point, state, stride):
        ...         x = point[0] - self.upper_lr * problem.upper(point).upper
        ...         y = point[1] - self.lower_lr * problem.lower(point).lower
        ...         return bl.Update((x, y), state, {})
        >>> model = tasks.Toy(Alternating())
        >>> lightning.Trainer(max_steps=30, barebones=True).fit(model, tasks.NoData())
        >>> round(model.upper[0].item(), 2)  # the answer is 1/√3
        0.58
    """

    State: ClassVar[type[SolverState]] = SolverState
    shardable: ClassVar[bool] = False
    episodic: ClassVar[bool] = True
    unrolls: ClassVar[bool] = False

    upper_lr: float
    lower_lr: Any
    projection: Projection = Projection()
    regularizer: Regularizer | None = None
    mirror: Mirror | None = None
    lower_mirror: Mirror | None = None
    schedule: Schedule | None = None
    momentum: float = 0.0
    groups: list[Group] | None = None
    lower_steps: int = 1
    period: int = 1
    carry: float | Literal["auto"] = 0.0
    micro_batch: int | Literal["auto"] | None = None
    output: Literal["last", "random"] = "last"

    @abstractmethod
    def update(self, problem: Any, point: Point, state: Any, stride: Stride) -> Update:
        """Returns the next point and state, and must alter neither `point` nor `state`.

        It gets its gradients from `problem`, which is a `SharedProblem` or an `EpisodicProblem`.
        """

    def settle(self, state: Any, diagnostics: dict[str, float]) -> Any:
        """Returns the state after a finite step, given its diagnostics as numbers. It may add or remove some."""
        return state

    def lower_lr_at(self, state: Any) -> float:
        """Returns the step size of y before the schedule's factor. A solver that adapts it overrides this."""
        return self.lower_lr

    def batch_size(self, step: int, *, upper: bool = False) -> int | None:
        """Returns how many samples all ranks together draw at `step`, for the lower or the `upper` loss.

        `None` means the whole data set.
        """
        return None

    def drawn_before(self, step: int, *, upper: bool = False) -> int:
        """Returns the sum of the batch sizes of the steps before `step`."""
        return step * (self.batch_size(0, upper=upper) or 0)

    def plain_batches(self) -> tuple[int, int | None]:
        """Returns how many plain steps of y follow each `update`, and the size of their batches."""
        return self.lower_steps - 1, self.batch_size(0)

    def step(
        self,
        estimator: Problem,
        point: Point,
        state: Any,
        *,
        shapes: Sequence[Shapes],
        samples: int,
        progress: float = 0.0,
        seed: int = 0,
    ) -> StepResult:
        """Takes one step from `point`, altering neither it nor `state`, and reads all diagnostics in one sync.

        Raises:
            NonFiniteError: When a loss, an estimate or the next point is not finite.
        """
        factor = schedule_factor(self, state.step, progress)
        stride = Stride(self, estimator, shapes, state.step - state.began, factor, self.lower_lr_at(state))
        update = _with_plain_steps(self.update(estimator, point, state, stride), estimator, stride)
        diagnostics = _read_diagnostics(stride, update, point, state.step)
        upper_distance, upper_lr = diagnostics.pop("upper_move"), stride.factor * self.upper_lr
        if upper_lr:
            diagnostics |= {"solver/gradient_mapping": upper_distance / upper_lr, "solver/upper_lr": upper_lr}
        if diagnostics.pop("lower_move", None) is not None:
            diagnostics["solver/lower_lr"] = factor * self.lower_lr_at(update.state)
        products = estimator.products + round(estimator.evaluations * diagnostics.pop("sample_products", 0))
        # Reservoir sampling: iterate t replaces the choice with probability 1/t.
        chosen = self.output == "random" and derive_seed(seed, "output") % (stride.step + 1) == 0
        state = replace(
            update.state,
            step=state.step + 1,
            samples=state.samples + samples,
            evaluations=state.evaluations + estimator.evaluations,
            products=state.products + products,
            output=update.point if chosen else state.output,
        )
        return StepResult(update.point, self.settle(state, diagnostics), diagnostics, update.eigenvalues)


def check_common(solver: Solver, check: Checks) -> None:
    """Checks the settings that most solvers share."""
    check.positive(upper_lr=solver.upper_lr)
    check.count(lower_steps=solver.lower_steps or 0, micro_batch=fixed_micro_batch(solver))
    check.instance(Projection, projection=solver.projection)
    check.instance(Regularizer, regularizer=solver.regularizer)
    groups = solver.groups or []
    is_list = isinstance(groups, list | tuple) and all(isinstance(group, Group) for group in groups)
    check.that(is_list, f"`groups` is {groups!r}; give a list of `bl.Group`.")
    check.instance(Schedule, schedule=solver.schedule)
    check.that(solver.output in ("last", "random"), f'`output` is {solver.output!r}; give "last" or "random".')


def fixed_micro_batch(solver: Solver) -> int | None:
    """Returns the micro-batch size if the solver gives a number, and otherwise `None`."""
    return None if solver.micro_batch == "auto" else solver.micro_batch


def schedule_factor(solver: Solver, step: int, progress: float) -> float:
    return max(solver.schedule.factor(step, min(progress, 1.0)), _MIN_FACTOR) if solver.schedule else 1.0


def step_sizes(solver: Solver, state: SolverState, progress: float) -> tuple[float, float]:
    """Returns the scheduled step sizes of x and y in the next step."""
    factor = schedule_factor(solver, state.step, progress)
    return factor * solver.upper_lr, factor * solver.lower_lr_at(state)


def mirrors_of(solver: Solver) -> tuple[Mirror, Mirror]:
    """Returns the mirrors of x and y, with the defaults filled in."""
    mirror = solver.mirror or RMSProp()
    return mirror, solver.lower_mirror or mirror


def _with_plain_steps(update: Update, problem: Any, stride: Stride) -> Update:
    """Returns `update` followed by the plain steps, which are ordinary training steps of y.

    They run after the hypergradient estimate, whose memory is free by then. They never overwrite the solver's inputs,
    so a failed step changes nothing.
    """
    count, _ = stride.solver.plain_batches()
    if not count:
        return update
    stride = replace(stride, lower_lr=stride.solver.lower_lr_at(update.state))
    (x, y), (upper_state, lower_state), losses = update.point, update.state.mirrors, []
    update = update._replace(point=(), state=replace(update.state, mirrors=()))
    safeguard = StepSizeSafeguard(problem.spaces[1]) if stride.solver.lower_lr == "auto" else None
    for index in range(count):
        loss, gradient = problem.plain((x, y), index)
        gradient = safeguard(gradient) if safeguard else gradient
        losses.append(loss)
        number = stride.solver.lower_steps - count + index
        y, lower_state = stride.lower(y, gradient, lower_state, number, overwrite=update.fresh or index > 0)
        del gradient
    return update._replace(
        point=(x, y),
        state=replace(update.state, mirrors=(upper_state, lower_state)),
        diagnostics={**update.diagnostics, "train/plain_loss": torch.stack(losses).mean()},
    )


def _read_diagnostics(stride: Stride, update: Update, point: Point, step: int) -> dict[str, float]:
    """Returns the diagnostics as Python numbers, and raises if a loss, a gradient or an update is not finite."""
    solver = stride.solver
    tensors = {name: value for name, value in update.diagnostics.items() if isinstance(value, Tensor)}
    for name, space, before, after in zip(
        ("upper_move", "lower_move"), stride.problem.spaces, point, update.point, strict=False
    ):
        tensors[name] = space.distance(before, after)
    values = dict(zip(tensors, torch.stack(list(tensors.values())).tolist(), strict=True))
    values |= {name: float(value) for name, value in update.diagnostics.items() if name not in tensors}
    upper, lower = f"`upper_lr`, now {solver.upper_lr}", f"`lower_lr`, now {solver.lower_lr_at(update.state):g}"
    if len(point) == 1:
        lower = f"{upper}, or the method's inner step size"
    for name, symptom, remedy in (
        ("train/lower_loss", "lower loss", f"Lower {lower}"),
        ("train/upper_loss", "upper loss", f"Lower {upper}"),
        ("solver/lower_grad_norm", "lower gradient", f"Lower {lower}"),
        ("solver/hypergradient_norm", "hypergradient", f"Raise `mu` or lower {upper}"),
        ("train/plain_loss", "loss of a plain step", f"Lower {lower}"),
        ("upper_move", "step of the upper variables", f"Lower {upper}"),
        ("lower_move", "step of the lower variables", f"Lower {lower}"),
    ):
        if not math.isfinite(values.get(name, 0)):
            raise NonFiniteError(
                f"The {symptom} is not finite at step {step}, so the step was not applied. "
                f"{remedy}, and look for NaN in the data."
            )
    return values
