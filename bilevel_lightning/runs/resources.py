"""The memory and the disk that a run will take, from the sizes of its weights and its solver's settings."""

from typing import NamedTuple

from lightning import Trainer
from lightning.pytorch.strategies import ModelParallelStrategy

from ..core.mirrors import Euclidean, Mirror, TorchOptimizer
from ..core.solvers.base import Solver, mirrors_of
from ..core.unrolling.reverse_pass import spacing_for
from ..runtime.precision import working_dtype
from ..training.module import SolverModule
from ..training.strategy import shard_count
from .preemption.callback import notice_for

_PROCESS_BYTES = 3e9  # of Python, torch and a GPU's libraries
_BYTES_A_SECOND = 5e8  # that one worker writes


class Sizes(NamedTuple):
    """In bytes.

    Attributes:
        trainable: Of one vector of the trainable weights.
        frozen: Of the others.
        stored: Of those of them that a run writes, once.
    """

    trainable: float
    frozen: float = 0.0
    stored: float = 0.0


class ResourceEstimate(NamedTuple):
    """In bytes, and without activations. `device` and `host` are for each worker."""

    device: float
    host: float
    checkpoint: float
    once: float
    notice: int

    def __str__(self) -> str:
        once = f", and {_amount(self.once)} once for the frozen weights" if self.once else ""
        return (
            "An estimate, without activations. Those follow `micro_batch`.\n"
            f"On each worker's device: {_amount(self.device)}\n"
            f"On the host, for each worker: {_amount(self.host)}, and on a CPU the device's part too\n"
            f"A checkpoint: {_amount(self.checkpoint)}{once}. The run's folder holds up to four at a time.\n"
            f"The notice, if a worker writes {_amount(_BYTES_A_SECOND)} a second: `--signal=USR1@{self.notice}`"
        )


def _amount(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.3g} MB"


def _moments(mirror: Mirror) -> int:
    if isinstance(mirror, TorchOptimizer):
        return 2 if "adam" in mirror.name.lower() else 1
    return 0 if isinstance(mirror, Euclidean) else 1


def _vectors(solver: Solver, size: float, *, episodic: bool) -> tuple[int, int]:
    """The most of this `size` that a step holds, and those of the state between two steps."""
    projection, period = solver.projection, getattr(solver, "period", 1)
    moments = _moments(mirrors_of(solver)[not episodic]) + (solver.output == "random")
    if episodic:
        state = moments + (solver.momentum > 0) + 2 * (period > 1)
        return 4 + 2 * state, state
    if solver.unrolls:
        stretch, leg, kept = spacing_for(solver.lower_steps, round(size))
        stages = stretch + leg // stretch
        return 10 + kept + (1 + moments) * stages, 1 if getattr(solver, "restart", False) else moments
    if solver.batch_size(0) == 0:
        return 4 + 2 * moments, moments
    rank, carries = projection.rank or 0, getattr(solver, "carry", 0) != 0
    kept = 0 if period == 1 else (rank if projection.keep is None else max(projection.keep, 1)) + 3 * carries
    state = moments + kept + projection.warm
    return 4 + rank + state + (projection.probes > 0) + (projection.products == "exact"), state


def _shelved(solver: Solver) -> int:
    """The vectors that an unrolled step keeps on the host."""
    if not solver.unrolls or getattr(solver, "on_disk", False):
        return 0
    return (1 + _moments(mirrors_of(solver)[1])) * solver.lower_steps // spacing_for(solver.lower_steps, 1).stretch


def estimate(sizes: Sizes, solver: Solver, shards: int = 1, *, episodic: bool = False) -> ResourceEstimate:
    held, state = _vectors(solver, sizes.trainable, episodic=episodic)
    checkpoint = (2 + state) * sizes.trainable  # the weights, and the best ones so far
    # The best weights, those that are being validated, and the copy that the background writes.
    host = _PROCESS_BYTES + ((3 + state + _shelved(solver)) * sizes.trainable + sizes.stored) / shards
    notice = max(notice_for(checkpoint / shards / _BYTES_A_SECOND, 0.0), 120)
    return ResourceEstimate((held * sizes.trainable + sizes.frozen) / shards, host, checkpoint, sizes.stored, notice)


def estimate_run(trainer: Trainer, model: SolverModule, *, episodic: bool) -> ResourceEstimate:
    width = 8 if trainer.precision == "64-true" else working_dtype(model).itemsize
    dtype, stored = model.frozen_dtype(trainer.strategy.root_device), model.state_dict().keys()
    frozen = {
        name: weight.numel() * (8 if width == 8 else (dtype or weight.dtype).itemsize)
        for name, weight in model.named_parameters()
        if not weight.requires_grad
    }
    sizes = Sizes(
        width * sum(weight.numel() for weight in model.parameters() if weight.requires_grad),
        sum(frozen.values()),
        sum(size for name, size in frozen.items() if name in stored),
    )
    shards = shard_count(trainer.strategy) if isinstance(trainer.strategy, ModelParallelStrategy) else 1
    return estimate(sizes, model.solver, shards, episodic=episodic)
