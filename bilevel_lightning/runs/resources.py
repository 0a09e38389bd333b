"""Estimates of a run's memory and disk use, from the sizes of its weights and the settings of its solver."""

from typing import NamedTuple

from lightning import Trainer
from lightning.pytorch.strategies import ModelParallelStrategy

from ..core.mirrors import Euclidean, Mirror, TorchOptimizer
from ..core.solvers.base import Solver, mirrors_of
from ..core.solvers.unrolled import Unrolled
from ..core.unrolling.reverse_pass import spacing_for
from ..runtime.precision import working_dtype
from ..training.module import SolverModule
from ..training.strategy import shard_count
from .preemption.callback import grace_period_for

_PROCESS_BYTES = 3e9  # the host memory of Python, torch and the GPU's libraries
_BYTES_PER_SECOND = 5e8  # the assumed write speed of one rank


class Sizes(NamedTuple):
    """The sizes of a model's weights, in bytes.

    Attributes:
        trainable: The size of the trainable weights, and so of one gradient.
        frozen: The size of the frozen weights.
        stored: The size of the frozen weights in the `state_dict`, which a run writes once.
    """

    trainable: float
    frozen: float = 0.0
    stored: float = 0.0


class ResourceEstimate(NamedTuple):
    """The memory and disk use of a run in bytes, without activations, and the grace period that it needs.

    `device` and `host` are the memory of each rank.
    """

    device: float
    host: float
    checkpoint: float
    frozen_file: float
    notice: int

    def __str__(self) -> str:
        once = f", and {_format_bytes(self.frozen_file)} once for the frozen weights" if self.frozen_file else ""
        return (
            "This is an estimate without activations, whose memory grows with `micro_batch`.\n"
            f"On each worker's device: {_format_bytes(self.device)}\n"
            f"On the host, for each worker: {_format_bytes(self.host)}, and on a CPU the device's part too\n"
            f"A checkpoint: {_format_bytes(self.checkpoint)}{once}. The run's folder holds up to four at a time.\n"
            f"The grace period, if a worker writes {_format_bytes(_BYTES_PER_SECOND)} a second: "
            f"`--signal=USR1@{self.notice}`"
        )


def _format_bytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def _moments(mirror: Mirror) -> int:
    """Returns how many vectors of the weights' size the mirror keeps as its state."""
    if isinstance(mirror, TorchOptimizer):
        return 2 if "adam" in mirror.name.lower() else 1
    return 0 if isinstance(mirror, Euclidean) else 1


def _vector_counts(solver: Solver, size: float, *, episodic: bool) -> tuple[int, int]:
    """Returns how many vectors of `size` bytes a step holds at its peak, and how many the solver's state holds."""
    projection, period = solver.projection, solver.period
    moments = _moments(mirrors_of(solver)[not episodic]) + (solver.output == "random")
    if episodic:
        state = moments + (solver.momentum > 0) + 2 * (period > 1)
        return 4 + 2 * state, state
    if solver.unrolls:
        stretch, leg, kept = spacing_for(solver.lower_steps, round(size))
        stages = stretch + leg // stretch
        return 10 + kept + (1 + moments) * stages, 1 if isinstance(solver, Unrolled) and solver.restart else moments
    if solver.batch_size(0) == 0:
        return 4 + 2 * moments, moments
    rank, carries = projection.rank or 0, solver.carry != 0
    kept = 0 if period == 1 else (rank if projection.keep is None else max(projection.keep, 1)) + 3 * carries
    state = moments + kept + projection.warm
    return 4 + rank + state + (projection.probes > 0) + (projection.products == "exact"), state


def _offloaded_vectors(solver: Solver) -> int:
    """Returns how many vectors an unrolled step keeps on the host."""
    if not solver.unrolls or (isinstance(solver, Unrolled) and solver.on_disk):
        return 0
    return (1 + _moments(mirrors_of(solver)[1])) * solver.lower_steps // spacing_for(solver.lower_steps, 1).stretch


def estimate(sizes: Sizes, solver: Solver, shards: int = 1, *, episodic: bool = False) -> ResourceEstimate:
    """Returns the resources that a run needs when its weights are split into so many `shards`."""
    peak, state = _vector_counts(solver, sizes.trainable, episodic=episodic)
    checkpoint = (2 + state) * sizes.trainable  # the weights, and the best ones so far
    # The host holds the best weights, those that are being validated, and the copy that the background thread writes.
    host = _PROCESS_BYTES + ((3 + state + _offloaded_vectors(solver)) * sizes.trainable + sizes.stored) / shards
    notice = max(grace_period_for(checkpoint / shards / _BYTES_PER_SECOND, 0.0), 120)
    return ResourceEstimate((peak * sizes.trainable + sizes.frozen) / shards, host, checkpoint, sizes.stored, notice)


def estimate_run(trainer: Trainer, model: SolverModule, *, episodic: bool) -> ResourceEstimate:
    """Returns the resources that training this module needs."""
    itemsize = 8 if trainer.precision == "64-true" else working_dtype(model).itemsize
    dtype, stored = model.frozen_dtype(trainer.strategy.root_device), model.state_dict().keys()
    frozen = {
        name: weight.numel() * (8 if itemsize == 8 else (dtype or weight.dtype).itemsize)
        for name, weight in model.named_parameters()
        if not weight.requires_grad
    }
    sizes = Sizes(
        itemsize * sum(weight.numel() for weight in model.parameters() if weight.requires_grad),
        sum(frozen.values()),
        sum(size for name, size in frozen.items() if name in stored),
    )
    shards = shard_count(trainer.strategy) if isinstance(trainer.strategy, ModelParallelStrategy) else 1
    return estimate(sizes, model.solver, shards, episodic=episodic)
