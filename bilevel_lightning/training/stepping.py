"""One solver step for each Lightning step."""

from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch.callbacks import Timer
from lightning.pytorch.utilities import rank_zero_info, rank_zero_warn
from torch import Tensor

from ..core.solvers.contract import Solver, SolverState, StepResult, schedule_factor
from ..core.trees import map_tensors
from ..data.shares import Step
from ..engine.buffers import BufferLedger
from ..engine.variables import trainable_names
from ..parallel import replicas
from ..parallel.collectives import StepReduce
from ..runtime.precision import full_precision
from ..runtime.randomness import forked_generators
from .optimizer import steps_of
from .requirements import clipping

if TYPE_CHECKING:
    from .module import SolverModule


class Budget:
    """How much of a fit's steps and time is spent."""

    def __init__(self, trainer: Any) -> None:
        self._timer = next((callback for callback in trainer.callbacks if isinstance(callback, Timer)), None)
        total = trainer.estimated_stepping_batches
        self.steps = total if total > 0 else float("inf")
        self.warned = False  # of workers that it leaves idle

    def progress(self, module: "SolverModule") -> float:
        record = module.run_record
        return max(module.global_step / self.steps, record.tally.get("time", 0.0), record.spent)

    def time_spent(self) -> float:
        remaining = self._timer.time_remaining() if self._timer else None
        if self._timer is None or remaining is None:
            return 0.0
        elapsed = self._timer.time_elapsed()
        return elapsed / max(elapsed + remaining, 1e-9)


def begin(module: "SolverModule") -> Budget:
    """Runs before the first step of each fit."""
    record = module.run_record
    steps_of(module.trainer).restore(record.stored_groups)
    record.stored_groups = []
    state = map_tensors(vars(record.solver_state), lambda tensor: tensor.to(module.device))
    record.solver_state = module.solver.State(**state)
    if record.last_iterate is not None:
        module._bl_variables().load(tuple(vector.to(module.device) for vector in record.last_iterate))
        record.last_iterate = None
    budget = Budget(module.trainer)
    record.diagnostics.start_clock()
    return budget


def step_sizes(solver: Solver, state: SolverState, progress: float) -> tuple[float, float]:
    factor = schedule_factor(solver, state.step, progress)
    return factor * solver.upper_lr, factor * solver.lower_lr_at(state)


def show_step_sizes(module: "SolverModule", progress: float) -> None:
    sizes = step_sizes(module.solver, module.run_record.solver_state, progress)
    steps_of(module.trainer).show(sizes, module._bl_groups())


def follow_freezing(module: "SolverModule") -> None:
    """The solver's vectors no longer fit when a layer is frozen or unfrozen, so they start afresh."""
    record, names = module.run_record, trainable_names(module)
    if names != record.trainable and (state := record.solver_state).step:
        counts = {name: getattr(state, name) for name in ("step", "samples", "evaluations", "products")}
        record.solver_state = module.solver.State(began=state.step, **counts)
        rank_zero_info(
            f"The trainable parameters changed after step {state.step}. The solver's running means start afresh."
        )
    record.trainable = names


def take_step(module: "SolverModule", batch: Step, budget: Budget) -> None:
    """Only a step that succeeds changes the parameters, the buffers and the solver's state."""
    trainer, record = module.trainer, module.run_record
    follow_freezing(module)
    variables = module._bl_variables()
    show_step_sizes(module, budget.progress(module))  # for the groups that callbacks have added
    point = variables.start
    ledger = BufferLedger(module, point[0], module._BL_BUFFER_ACCOUNTS)
    record.ballot["time"] = budget.time_spent() if trainer.is_global_zero else 0.0
    ballot = dict(record.ballot) | {"notes": 0.0}  # a signal may change it meanwhile
    reduce, tally = StepReduce(trainer.world_size), list[Tensor]()

    def votes() -> Tensor:
        ballot["notes"] = float(record.notes.heard)
        own = torch.tensor([*ballot.values()], dtype=point[0].dtype, device="cpu")
        return own.to(module.device, non_blocking=module.on_gpu)

    # On a GPU the copy is whole once the solver has read its diagnostics, so it needs no wait of its own.
    reduce.carry(votes, lambda sums: tally.append(sums.to("cpu", non_blocking=module.on_gpu)))
    whole, checksums = sum(not space.sharded for space in variables.spaces), list[Tensor]()
    if trainer.world_size > 1 and (module.global_step + 1) % replicas.INTERVAL == 0:
        reduce.carry(lambda: replicas.checksum_bits(point[:whole], point[0]), checksums.append)
    try:
        with full_precision(module.device), forked_generators(module.device):
            problem = module._bl_estimator(batch, variables, ledger, reduce)
            problem.rates, problem.clip = (
                steps_of(trainer).rates(module, module.solver, variables.groups),
                clipping(trainer),
            )
            result = module.solver.step(
                problem,
                point,
                record.solver_state,
                shapes=variables.shapes,
                samples=sum(share.total for share in batch.shares.values()),
                progress=budget.progress(module),
                seed=batch.seed,
            )
        if reduce.flush() and module.on_gpu:  # a rule that has summed nothing
            torch.cuda.synchronize(module.device)
    except BaseException:
        variables.restore()
        ledger.rewind()
        raise
    if checksums and not replicas.agree(checksums[0], trainer.world_size):
        result = _realigned(module, result, whole)
    variables.load(result.point)
    ledger.commit()
    record.solver_state = result.state
    record.tally = dict(zip(ballot, tally[0].tolist(), strict=True)) if trainer.world_size > 1 else ballot
    counter: Any = module.optimizers()
    counter.step()
    show_step_sizes(module, budget.progress(module))
    if result.eigenvalues is not None:
        record.diagnostics.eigenvalues = result.eigenvalues
    traffic = {"system/collective_calls": reduce.calls, "system/collective_bytes": reduce.bytes}
    record.diagnostics.update(result.diagnostics | traffic, module.solver.projection)
    record.diagnostics.watch_loading(batch.waited)
    _warn_of_idle_workers(batch, trainer.world_size, budget)
    _after_step(module)


def _warn_of_idle_workers(batch: Step, workers: int, budget: Budget) -> None:
    most = max((share.total for share in batch.shares.values()), default=workers)
    if most < workers and not budget.warned:
        budget.warned = True
        rank_zero_warn(
            f"A batch of {most} leaves {workers - most} of {workers} workers idle. Batch sizes count the "
            "samples of all "
            f"workers: make the solver's a multiple of {workers}."
        )


def _realigned(module: "SolverModule", result: StepResult, whole: int) -> StepResult:
    rank_zero_warn(
        "The workers' copies of the variables had drifted apart, and now have the first one's values again. Mixed GPU "
        "models cause that, and so does a hook that changes them on some workers only. "
        "`bilevel-lightning check` compares them."
    )
    point = (*replicas.first_workers(result.point[:whole], module.device), *result.point[whole:])
    state = replicas.first_workers(result.state, module.device) if whole == len(point) else result.state
    return result._replace(point=point, state=state)


def _after_step(module: "SolverModule") -> None:
    trainer: Any = module.trainer
    step, interval, record = module.global_step, trainer.log_every_n_steps, module.run_record
    if step == trainer.max_steps:
        trainer.should_stop = True  # makes Lightning validate the last weights
    if step in (1, trainer.max_steps) or (interval and step % interval == 0):
        record.diagnostics.measure_system(record.solver_state, module.device)
        # The first step's all-reduce may come before the loss that logs.
        notes = record.notes.means(trainer.world_size) if step == 1 or record.tally["notes"] else {}
        record.notes.in_training.update(notes)
        module.report(record.diagnostics.latest | notes)
    record.notes.clear()
