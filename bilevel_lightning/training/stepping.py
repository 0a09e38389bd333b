"""One solver step for each Lightning step."""

from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch.callbacks import Timer
from torch import Tensor

from .buffers import BufferLedger
from .collectives import StepReduce
from .kernels import full_precision
from .randomness import forked_generators
from .sampling import Step, map_tensors

if TYPE_CHECKING:
    from .module import SolverModule


class StepCounter(torch.optim.Optimizer):
    """Lightning's `global_step` counts optimizer steps. The solver moves the parameters itself."""

    def step(self, closure: Any = None) -> Any:
        return closure() if closure else None


class Budget:
    """How much of a fit's steps and time is spent."""

    def __init__(self, trainer: Any) -> None:
        self._timer = next((callback for callback in trainer.callbacks if isinstance(callback, Timer)), None)
        total = trainer.estimated_stepping_batches
        self.steps = total if total > 0 else float("inf")

    def time_spent(self) -> float:
        remaining = self._timer.time_remaining() if self._timer else None
        if self._timer is None or remaining is None:
            return 0.0
        elapsed = self._timer.time_elapsed()
        return elapsed / max(elapsed + remaining, 1e-9)


def begin(module: "SolverModule") -> Budget:
    """Runs before the first step of each fit."""
    record = module.run_record
    state = map_tensors(vars(record.solver_state), lambda tensor: tensor.to(module.device))
    record.solver_state = module.solver.State(**state)
    if record.last_iterate is not None:
        module._bl_variables().load(tuple(vector.to(module.device) for vector in record.last_iterate))
        record.last_iterate = None
    budget = Budget(module.trainer)
    record.diagnostics.start_clock()
    return budget


def take_step(module: "SolverModule", batch: Step, budget: Budget) -> None:
    """Only a step that succeeds changes the parameters, the buffers and the solver's state."""
    trainer, record = module.trainer, module.run_record
    variables = module._bl_variables()
    point = variables.start
    ledger = BufferLedger(module, point[0], module._BL_BUFFER_ACCOUNTS)
    record.ballot["time"] = budget.time_spent() if trainer.is_global_zero else 0.0
    ballot = dict(record.ballot)  # a signal may change it meanwhile
    reduce, tally = StepReduce(trainer.world_size), list[Tensor]()
    reduce.carry(lambda: point[0].new_tensor([*ballot.values()]), tally.append)
    try:
        with full_precision(module.device), forked_generators(module.device):
            result = module.solver.step(
                module._bl_estimator(batch, variables, ledger, reduce),
                point,
                record.solver_state,
                shapes=variables.shapes,
                samples=sum(share.total for share in batch.shares.values()),
                progress=max(module.global_step / budget.steps, record.tally.get("time", 0.0)),
                seed=batch.seed,
            )
        reduce.flush()
    except BaseException:
        variables.restore()
        ledger.rewind()
        raise
    variables.load(result.point)
    ledger.commit()
    record.solver_state = result.state
    record.tally = dict(zip(ballot, tally[0].tolist(), strict=True))
    counter: Any = module.optimizers()
    counter.step()
    if result.eigenvalues is not None:
        record.diagnostics.eigenvalues = result.eigenvalues
    traffic = {"system/collective_calls": reduce.calls, "system/collective_bytes": reduce.bytes}
    record.diagnostics.update(result.diagnostics | traffic, module.solver.projection)
    _after_step(module)


def _after_step(module: "SolverModule") -> None:
    trainer: Any = module.trainer
    step, interval, record = module.global_step, trainer.log_every_n_steps, module.run_record
    if step == trainer.max_steps:
        trainer.should_stop = True  # makes Lightning validate the last weights
    if step in (1, trainer.max_steps) or (interval and step % interval == 0):
        record.diagnostics.measure_system(record.solver_state, module.device)
        module.report(record.diagnostics.latest)
