"""`score`, which measures the influence of each row of the lower data on the upper loss."""

import sys
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from lightning import Callback
from torch import Tensor

from .checks.copies import copy_without_run_state, set_up_copy, uses_batch_statistics
from .checks.finite_differences import relative_error
from .core.errors import BilevelError, NonFiniteError
from .core.solvers.base import Solver, SolverState, Stride, Update
from .core.solvers.estimators import SharedEstimator
from .core.solvers.unrolled import Unrolled, UnrolledState
from .core.trees import map_tensors
from .core.vectors import Point
from .parallel.collectives import all_objects
from .parallel.sharding.local_shards import is_sharded
from .runtime.forward import ModuleTraits
from .runtime.logging import quiet, warn
from .runtime.precision import working_dtype
from .runtime.randomness import forked_generators
from .shared.data import BilevelData
from .shared.module import BilevelModule
from .shared.row_weights import ROWS, RowWeights, Way
from .training.progress import PassProgress
from .training.requirements import wants_shards
from .training.silent_trainer import silent_trainer

_PROBED_ROWS = 3  # for each rank
_PROGRESS_SECONDS = 5.0  # between two lines of progress


def score(
    model: BilevelModule, data: BilevelData, *, accelerator: str = "auto", devices: Any = 1, **settings: Any
) -> Tensor:
    """Returns a score for each row of the lower data: the derivative of the upper loss in that row's weight.

    Use it to find the rows that help and those that harm. A positive score harms, and leaving a row out changes the
    upper loss by about minus its score.

    With an `Unrolled` solver the derivative goes through its steps of y, from where its next step of x would start
    them, and a row that they never draw gets NaN. With any other solver it is the implicit formula at the present y, so
    train that first. It works on a copy of the module, and on the whole upper data.

    It must find each row's loss inside the lower loss, and tries three ways in this order:

    - If the loss has `self.by_row(losses).mean()`, it weights those losses. That has no limits.
    - If a trial on a few rows shows that each row's loss follows from its own outputs of `self.lower`, it weights the
      gradient of those outputs. That needs exact products.
    - Otherwise it takes the whole loss a row at a time, which is slow. A penalty in the loss then counts towards each
      row, dropout draws other masks than in a batch, and batch statistics are refused.

    Args:
        model: The module. Its x is held fixed, and need have nothing to do with the rows.
        data: Its data module.
        accelerator: The kind of device, as for Lightning's Trainer.
        devices: The number of processes. Each runs the program again, and all must call this.
        settings: Further arguments of the Trainer, such as `num_nodes`, `precision` and `gradient_clip_val`.

    Examples:
        >>> class Mean(bl.BilevelModule):
        ...     def lower_loss(self, batch):
        ...         return (self.lower[0] - batch[0]).square().mean()
        ...     upper_loss = lower_loss
        >>> data = bl.BilevelData(TensorDataset(torch.tensor([1.0, 1.2, -5.0])), TensorDataset(torch.ones(1)))
        >>> model = Mean(None, nn.ParameterList([torch.zeros(())]), bl.Unrolled(lower_mirror=bl.Euclidean()))
        >>> bl.score(model, data) > 0  # the last row pulls the mean away from 1
        tensor([False, False,  True])
    """
    if not (isinstance(model, BilevelModule) and isinstance(data, BilevelData)):
        raise BilevelError("`score` takes a BilevelModule with BilevelData. Episodes have no rows to score.")
    if working_dtype(model) == torch.float64:
        settings.setdefault("precision", "64-true")
    with quiet(), forked_generators(), torch.inference_mode(False):
        scorer = _Scorer(model, data, {"accelerator": accelerator, "devices": devices} | settings)
        scores, drawn = scorer.scores(scorer.choose_mode())
    if not scores.isfinite().all():
        raise NonFiniteError("The scores are not finite. Look for NaN in the data and the weights, and raise `mu`.")
    if not drawn.all():
        warn(
            f"Training never drew {int((~drawn).sum()):,} of the {len(drawn):,} rows, whose scores are NaN. Give the "
            "solver more `lower_steps`, or the data `reshuffle=True`."
        )
    return scores.masked_fill(~torch.from_numpy(drawn), torch.nan)


@dataclass
class _ImplicitProbe(Solver):
    """A solver that leaves the variables where they are, and stores the implicit hypergradient in `result`."""

    inner: Solver
    micro_batch: int | None = None
    result: Any = field(default=None, init=False)
    weights: RowWeights = field(init=False)
    upper_lr = lower_lr = 1.0

    def __post_init__(self) -> None:
        self.projection = self.inner.projection

    def plain_batches(self) -> tuple[int, int | None]:
        return 0, None

    def update(self, problem: SharedEstimator, point: Point, state: SolverState, stride: Stride) -> Update:
        self.result = self.compute(problem, point, stride)
        return Update(point, state, {})

    def compute(self, problem: SharedEstimator, point: Point, stride: Stride) -> Any:
        return problem.large(point).gradients[0]


@dataclass
class _UnrolledProbe(_ImplicitProbe):
    """A probe that differentiates through the steps of an `Unrolled` solver."""

    inner: Unrolled
    start: UnrolledState = field(default_factory=UnrolledState)
    unrolls = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self.lower_steps, self.groups = self.inner.lower_steps, self.inner.groups

    def batch_size(self, step: int, *, upper: bool = False) -> int | None:
        return None if upper else self.inner.batch

    def compute(self, problem: SharedEstimator, point: Point, stride: Stride) -> Any:
        state = map_tensors(self.start, lambda tensor: tensor.to(point[1]))
        return self.inner.derivative(problem, point, state, stride).hypergradient


@dataclass
class _GradientProbe(_ImplicitProbe):
    """A probe for the lower gradient on a few rows: with weights of 1, and with uneven weights whose mean is 1."""

    rows: int = 1

    def batch_size(self, step: int, *, upper: bool = False) -> int | None:
        return 0 if upper else self.rows

    def compute(self, problem: SharedEstimator, point: Point, stride: Stride) -> Any:
        even = problem.lower(point).lower
        (drawn,) = np.nonzero(np.any(all_objects(self.weights.drawn, problem.workers), 0))
        uneven = point[0].clone()
        uneven[drawn.tolist()] += torch.linspace(-0.9, 0.9, len(drawn)).to(uneven) * (len(drawn) > 1)
        return even, problem.lower((uneven, point[1])).lower


class _Scorer:
    """The runner of the probes, each as one step of a Trainer on a copy of the module."""

    def __init__(self, model: BilevelModule, data: BilevelData, settings: dict[str, Any]) -> None:
        self._model, self._settings = model, settings
        self._trainer = trainer = silent_trainer(1, **settings)
        if is_sharded(model) or wants_shards(trainer):
            raise BilevelError("`score` needs the whole network on each worker. Load it without sharding.")
        self._data = set_up_copy(data, model)
        self._count = self._data.lower_rows()

    def _run(self, probe: _ImplicitProbe, mode: Way, *callbacks: Callback, eval_mode: bool = False) -> RowWeights:
        module = copy_without_run_state(self._model)
        module.solver, rows = probe, RowWeights(self._count, module.lower, mode, working_dtype(module))
        module.add_module(ROWS, rows)
        probe.weights = rows
        silent_trainer(1, **self._settings | {"callbacks": list(callbacks)}).fit(
            module.eval() if eval_mode else module, datamodule=self._data
        )
        return rows

    def choose_mode(self) -> Way:
        """Returns how the rows are weighted, from a trial on a few rows in evaluation mode.

        The trial shows whether the loss marks its rows, or whether weighting the network's outputs equals weighting the
        rows.
        """
        solver, rows = self._model.solver, _PROBED_ROWS * self._trainer.world_size
        batched, row_by_row = _GradientProbe(solver, rows, rows), _GradientProbe(solver, 1, rows)
        if any(all_objects(self._run(batched, "outputs", eval_mode=True).is_marked, self._trainer.world_size)):
            return "marked"
        self._run(row_by_row, "single", eval_mode=True)
        tolerance = 0.05 if "16" in str(self._trainer.precision) or ModuleTraits(self._model).mixed_types else 1e-3
        is_mean, weights_agree = (
            relative_error(*pair) < tolerance for pair in zip(batched.result, row_by_row.result, strict=True)
        )
        if is_mean and weights_agree and solver.projection.products == "exact":
            return "outputs"
        if not is_mean or uses_batch_statistics(self._model):
            raise BilevelError(
                "The lower loss of a batch is not the mean of its rows' own, so they cannot be taken one at a time. "
                "Mark them in `lower_loss`, as in `self.by_row(losses).mean()`."
            )
        return "single"

    def scores(self, mode: Way) -> tuple[Tensor, np.ndarray]:
        """Returns the score of each row, and whether any rank has drawn it."""
        solver, state = self._model.solver, self._model.run_record.state.solver
        micro_batch = 1 if mode == "single" else self._model.micro_batch
        probe = _ImplicitProbe(solver, micro_batch)
        if isinstance(solver, Unrolled):
            probe = _UnrolledProbe(solver, micro_batch, state if isinstance(state, UnrolledState) else UnrolledState())
        if self._trainer.is_global_zero:
            how = f"through {solver.lower_steps} steps of training" if solver.unrolls else "by the implicit formula"
            print(f"Scoring {self._count:,} rows {how}" + ", one at a time" * (mode == "single"), file=sys.stderr)
        rows = self._run(probe, mode, PassProgress(_PROGRESS_SECONDS, "Scoring"))
        return probe.result.detach().cpu(), np.any(all_objects(rows.drawn, self._trainer.world_size), 0)
