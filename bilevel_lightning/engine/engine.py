"""The sequence of one training step, with its commit or rollback.

Two functions around the step decide when a run compiles its passes. `runtime/compilation.py` does the compiling.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.errors import BilevelError, NonFiniteError
from ..core.groups import Rate
from ..core.solvers.base import Solver, StepResult, mirrors_of
from ..core.trees import map_tensors
from ..core.unrolling.state_store import StateStore
from ..data.batches import StepBatch, converted
from ..parallel import replicas
from ..parallel.collectives import StepReduce, all_objects
from ..runtime.compilation import choose
from ..runtime.forward import ModuleTraits
from ..runtime.logging import remark, warn
from ..runtime.precision import full_precision
from ..runtime.randomness import forked_generators
from .buffers import BufferTracker
from .objective import Objective, Workspace
from .state.flags import HAS_LOGGED, FlagReducer
from .state.folder_store import FolderStateStore
from .state.run_state import RunState
from .variables import Placement, converter_for, trainable_names


class StepControls(NamedTuple):
    """The settings that the caller chooses for one step.

    Attributes:
        progress: The fraction of the run's budget that is spent, which the schedule follows.
        rates: Each parameter's factor on the step size and its weight decay, as in `Problem`.
        clip: The threshold and the algorithm of gradient clipping, as in `Problem`.
    """

    progress: float = 0.0
    rates: Sequence[Sequence[Rate]] = ((), ())
    clip: tuple[float, str] | None = None


@dataclass(frozen=True)
class StepEngine:
    """Takes a solver's steps on an objective. It is cheap to build, since everything that persists is in `state`."""

    solver: Solver
    objective: Objective
    placement: Placement
    state: RunState

    def begin(self) -> None:
        """Moves the solver's state to the device, and loads the last iterate. Call it before each fit's first step."""
        state, device = self.state, self.placement.device
        mirrors = zip(mirrors_of(self.solver), state.solver.mirrors, strict=False)
        placed = tuple(mirror.state_on(device, stored) for mirror, stored in mirrors)
        others: dict[str, Any] = map_tensors(vars(state.solver) | {"mirrors": ()}, lambda tensor: tensor.to(device))
        state.solver = replace(self.solver.State(**others), mirrors=placed)
        if state.last_iterate is not None:
            self._load(state.last_iterate)
            state.last_iterate = None
        state.metrics.diagnostics.start_clock()

    def load_random_iterate(self) -> None:
        """Loads the solver's random iterate into the parameters, and keeps the last iterate in the state."""
        state = self.state
        if state.solver.output is not None and state.last_iterate is None:
            state.last_iterate = self._load(state.solver.output)

    def _load(self, point: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Loads a point into the parameters, and returns the values that they had before."""
        variables = self.placement.variables(self.objective.groups)
        variables.load(tuple(vector.to(self.placement.device) for vector in point))
        return variables.start

    def track_freezing(self) -> None:
        """Resets the solver's vectors if a parameter was frozen or unfrozen, since their sizes no longer fit."""
        state, names = self.state, trainable_names(self.objective.layers)
        if names != state.trainable and (step := state.solver.step):
            counts = {name: getattr(state.solver, name) for name in ("step", "samples", "evaluations", "products")}
            state.solver, state.compiled = self.solver.State(began=step, **counts), None
            remark(f"The trainable parameters changed after step {step}. The solver's running means start afresh.")
        state.trainable = names

    def step(self, batch: StepBatch, controls: StepControls = StepControls()) -> StepResult:  # noqa: B008
        """Takes one step. The parameters, the buffers and the solver's state change only if it succeeds.

        A step that overflows in float16 is repeated with half the loss scale. One that runs out of memory is repeated
        once with micro-batches of half the size, if that leaves its result the same.

        Call `track_freezing` first if parameters may have been frozen or unfrozen since the last step.
        """
        with forked_generators(self.placement.device):
            batch.convert(partial(converted, like=self.objective.groups[0][0]))
            while True:
                reduce = StepReduce(self.placement.workers)
                try:
                    return self._step(batch, controls, reduce)
                except NonFiniteError:  # All workers raise it together.
                    if self.state.loss_scale is None or not self.state.loss_scale.halve():
                        raise
                    continue
                except torch.OutOfMemoryError as error:
                    cause = str(error)
                self._halve(batch, reduce, cause)  # Outside `except`, the failed pass's tensors are freed.

    def _halve(self, batch: StepBatch, reduce: StepReduce, cause: str) -> None:
        """Prepares to repeat the step with half the micro-batch, or raises if that is not possible.

        The other workers wait in the step's first all-reduce meanwhile, so this worker must not have begun it.
        """
        choice = self.state.choice_for(self.solver)
        if choice.halved or (self.placement.workers > 1 and reduce.has_begun) or not self.objective.may_halve(batch):
            raise _out_of_memory(batch, cause, halved=choice.halved)
        self.state.micro_batch = choice._replace(halved=True)
        batch.repeat()
        warn(
            "The device's memory ran out, so each pass takes half as many samples from now on. The result stays the "
            "same. Lower the solver's `micro_batch` to start with such passes."
        )

    def _step(self, batch: StepBatch, controls: StepControls, reduce: StepReduce) -> StepResult:
        state, objective, placement = self.state, self.objective, self.placement
        variables, traits = placement.variables(objective.groups), ModuleTraits(objective.layers)
        point, halved = variables.start, state.choice_for(self.solver).halved
        buffer_tracker = BufferTracker(objective.layers, point[0], objective.buffer_accounts)
        flag_reducer, checksums = FlagReducer(state.flags, point[0], state.metrics.loss_logger), list[Tensor]()
        replicated = sum(not space.sharded for space in variables.spaces)
        if placement.workers > 1:
            reduce.carry(flag_reducer.read, flag_reducer.receive, always=True)
            if (state.solver.step + 1) % replicas.INTERVAL == 0:
                reduce.carry(lambda: replicas.checksum_bits(point[:replicated], point[0]), checksums.append)
        state.metrics.loss_logger.objects = traits.metric_objects
        state.metrics.loss_logger.clear()
        if placement.shards is not None:
            placement.shards.transport.reset_counts()
        try:
            with full_precision(placement.device), traits.weights_changing():
                scale = state.loss_scale.factor if state.loss_scale else 1.0
                workspace = Workspace(
                    state.solver.step, variables, buffer_tracker, reduce, traits, self._state_store(), scale, halved
                )
                problem = objective.problem(batch, workspace)
                problem.rates, problem.clip = controls.rates, controls.clip
                result = self.solver.step(
                    problem,
                    point,
                    state.solver,
                    shapes=variables.shapes,
                    samples=sum(rank_batch.total for rank_batch in batch.shares.values()),
                    progress=controls.progress,
                    seed=batch.seed,
                )
            reduce.flush()  # An update rule may have made no all-reduce of its own.
            flag_sums = flag_reducer.sums()
        except BaseException:
            variables.restore()
            buffer_tracker.rewind()
            raise
        if checksums and not replicas.agree(checksums[0], placement.workers):
            result = self._realigned(result, replicated)
        variables.load(result.point)
        buffer_tracker.commit()
        state.solver, state.flags.reduced = result.state, flag_sums
        if state.loss_scale:
            state.loss_scale.count_step()
        self._diagnose(batch, result, reduce)
        return result

    def _state_store(self) -> StateStore:
        return StateStore() if self.state.scratch is None else FolderStateStore(*self.state.scratch, self.placement)

    def _realigned(self, result: StepResult, replicated: int) -> StepResult:
        """Returns the result with rank 0's values for the variables that are not sharded."""
        warn(
            "The workers' copies of the variables had drifted apart, and now have the values of rank 0 again. "
            "Mixed GPU models cause that, and so does a hook that changes them on some workers only. "
            "`bilevel-lightning check` compares them."
        )
        device = self.placement.device
        point = (*replicas.first_workers(result.point[:replicated], device), *result.point[replicated:])
        state = replicas.first_workers(result.state, device) if replicated == len(point) else result.state
        return result._replace(point=point, state=state)

    def _diagnose(self, batch: StepBatch, result: StepResult, reduce: StepReduce) -> None:
        diagnostics = self.state.metrics.diagnostics
        if result.eigenvalues is not None:
            diagnostics.eigenvalues = result.eigenvalues
        senders: list[Any] = [reduce, *([] if self.placement.shards is None else [self.placement.shards.transport])]
        traffic = {
            "system/collective_calls": sum(sender.calls for sender in senders),
            "system/collective_bytes": sum(sender.bytes for sender in senders),
        }
        diagnostics.update(result.diagnostics | traffic, self.solver.projection)
        diagnostics.watch_loading(batch.waited)
        diagnostics.watch_workers([rank_batch.total for rank_batch in batch.shares.values()], self.placement.workers)

    def training_metrics(self) -> dict[str, float]:
        """Returns the latest diagnostics and what the last step's losses logged. It is a collective call."""
        state, metrics, workers = self.state, self.state.metrics, self.placement.workers
        metrics.diagnostics.measure_system(state.solver, self.placement.device)
        # A rule's only all-reduce may come before the loss that logs, so the first step gathers in any case.
        logged = metrics.loss_logger.means(workers) if state.solver.step == 1 or state.flags.reduced[HAS_LOGGED] else {}
        metrics.loss_logger.in_training.update(logged)
        return metrics.diagnostics.latest | logged

    def evaluate(self, batch: StepBatch, part: str) -> None:
        """Adds this worker's samples of a batch to the sums of the "val" or "test" `part`."""
        batch.convert(converter_for(self.objective.layers))
        self.state.metrics.loss_logger.objects = ModuleTraits(self.objective.layers).metric_objects
        try:
            self.objective.evaluate(batch, part)
        except torch.OutOfMemoryError as error:
            raise _out_of_memory(batch, str(error)) from None
        self.state.metrics.diagnostics.start_clock()

    def scores(self, part: str) -> dict[str, float]:
        """Returns the scores over all workers of the evaluation that has ended. It is a collective call."""
        metrics = self.state.metrics
        scores = self.objective.scores(metrics.totals(self.placement), part)
        return scores | metrics.logged_in_evaluation(part, self.placement.workers)


def _out_of_memory(batch: StepBatch, cause: str, *, halved: bool = False) -> BilevelError:
    largest = max((len(keys) for rank_batch in batch.shares.values() for keys in rank_batch.parts), default=1)
    remedy = f"Lower the solver's `micro_batch`, which now gives passes of up to {largest}"
    if largest == 1:
        remedy = "A `micro_batch` is one sample already, so make the samples or the network smaller, or shard it"
    also = ", also with passes of half the size" if halved else ""
    return BilevelError(f"The device's memory ran out{also}. {remedy}. Torch says: {cause.partition(' GPU ')[0][:200]}")


def _may_compile(wanted: bool | str, placement: Placement) -> bool:
    """Returns whether the setting and the hardware allow compiling.

    "auto" leaves out CPUs, where torch's own kernels measured faster. It also leaves out deterministic runs, since
    compiled GPU kernels are tuned by timing and so may vary.
    """
    if wanted == "auto":
        on_gpu = torch.get_device_module(placement.device) is torch.cuda
        wanted = on_gpu and not torch.are_deterministic_algorithms_enabled()
    return bool(wanted) and not placement.sharded


def prepare_compiler(state: RunState, wanted: bool | str, placement: Placement) -> None:
    """Tells the compiler before a step which passes to compile, or that it should observe them."""
    state.compiler.choice = state.compiled if _may_compile(wanted, placement) else {}
    state.compiler.observed.clear()


def settle_compiler(state: RunState, wanted: bool | str, placement: Placement, steps: float) -> None:
    """Chooses the passes to compile after a step that was observed, which is then a collective call.

    `steps` is the length of the run, by which "auto" decides whether compiling pays.
    """
    if state.compiler.choice is None:
        observed = all_objects(dict(state.compiler.observed), placement.workers)
        state.compiled = choose(observed, steps - state.solver.step if wanted == "auto" else None)
    state.compiler.choice = {}
