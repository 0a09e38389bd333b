"""The order of a training step, and its commit or rollback.

When a run chooses which passes to compile. `runtime/compilation.py` says how.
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
from .state.flags import FlagReducer
from .state.folder_store import FolderStateStore
from .state.run_state import RunState
from .variables import Placement, converter_for, trainable_names


class Controls(NamedTuple):
    """What the caller decides for one step.

    Attributes:
        progress: The share of the run's budget that is spent, which the schedule follows.
        rates: As in `Problem`.
        clip: As in `Problem`.
    """

    progress: float = 0.0
    rates: Sequence[Sequence[Rate]] = ((), ())
    clip: tuple[float, str] | None = None


@dataclass(frozen=True)
class StepEngine:
    """Takes a solver's steps on an objective. It is cheap to build, and all that lasts is in its `state`."""

    solver: Solver
    objective: Objective
    placement: Placement
    state: RunState

    def begin(self) -> None:
        """Before the first step of each fit: the state goes to the device, and the last iterate to the parameters."""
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
        state = self.state
        if state.solver.output is not None and state.last_iterate is None:
            state.last_iterate = self._load(state.solver.output)

    def _load(self, point: Sequence[Tensor]) -> tuple[Tensor, ...]:
        """Gives the values that the parameters had."""
        variables = self.placement.variables(self.objective.groups)
        variables.load(tuple(vector.to(self.placement.device) for vector in point))
        return variables.start

    def follow_freezing(self) -> None:
        """The solver's vectors no longer fit when a layer is frozen or unfrozen, so they start afresh."""
        state, names = self.state, trainable_names(self.objective.layers)
        if names != state.trainable and (step := state.solver.step):
            counts = {name: getattr(state.solver, name) for name in ("step", "samples", "evaluations", "products")}
            state.solver, state.compiled = self.solver.State(began=step, **counts), None
            remark(f"The trainable parameters changed after step {step}. The solver's running means start afresh.")
        state.trainable = names

    def step(self, batch: StepBatch, controls: Controls = Controls()) -> StepResult:  # noqa: B008 (it is immutable)
        """Only a step that succeeds changes the parameters, the buffers and the state.

        If parameters may have been frozen or unfrozen since the last one, `follow_freezing` comes first.
        """
        with forked_generators(self.placement.device):
            batch.convert(partial(converted, like=self.objective.groups[0][0]))
            while True:
                reduce = StepReduce(self.placement.workers)
                try:
                    return self._step(batch, controls, reduce)
                except NonFiniteError:  # which all workers meet together
                    if self.state.loss_scale is None or not self.state.loss_scale.halve():
                        raise
                    continue
                except torch.OutOfMemoryError as error:
                    cause = str(error)
                self._halve(batch, reduce, cause)  # out here, where the failed pass's tensors are free

    def _halve(self, batch: StepBatch, reduce: StepReduce, cause: str) -> None:
        """The other workers wait in the step's first all-reduce meanwhile, so this one must not have begun it."""
        choice = self.state.choice_for(self.solver)
        if choice.halved or (self.placement.workers > 1 and reduce.has_begun) or not self.objective.may_halve(batch):
            raise _out_of_memory(batch, cause, halved=choice.halved)
        self.state.micro_batch = choice._replace(halved=True)
        batch.repeat()
        warn(
            "The device's memory ran out, so each pass takes half as many samples from now on. The result stays the "
            "same. Lower the solver's `micro_batch` to start so."
        )

    def _step(self, batch: StepBatch, controls: Controls, reduce: StepReduce) -> StepResult:
        state, objective, placement = self.state, self.objective, self.placement
        variables, survey = placement.variables(objective.groups), ModuleTraits(objective.layers)
        point, halved = variables.start, state.choice_for(self.solver).halved
        ledger = BufferTracker(objective.layers, point[0], objective.buffer_accounts)
        count, checksums = FlagReducer(state.ballot, point[0], state.metrics.notes), list[Tensor]()
        whole = sum(not space.sharded for space in variables.spaces)
        if placement.workers > 1:
            reduce.carry(count.read, count.receive, always=True)
            if (state.solver.step + 1) % replicas.INTERVAL == 0:
                reduce.carry(lambda: replicas.checksum_bits(point[:whole], point[0]), checksums.append)
        state.metrics.notes.objects = survey.metric_objects
        state.metrics.notes.clear()
        if placement.shards is not None:
            placement.shards.transport.reset_counts()
        try:
            with full_precision(placement.device), survey.weights_changing():
                scale = state.loss_scale.factor if state.loss_scale else 1.0
                workspace = Workspace(
                    state.solver.step, variables, ledger, reduce, survey, self._shelf(), scale, halved
                )
                problem = objective.problem(batch, workspace)
                problem.rates, problem.clip = controls.rates, controls.clip
                result = self.solver.step(
                    problem,
                    point,
                    state.solver,
                    shapes=variables.shapes,
                    samples=sum(share.total for share in batch.shares.values()),
                    progress=controls.progress,
                    seed=batch.seed,
                )
            reduce.flush()  # for a rule that has summed nothing
            tally = count.tally()
        except BaseException:
            variables.restore()
            ledger.rewind()
            raise
        if checksums and not replicas.agree(checksums[0], placement.workers):
            result = self._realigned(result, whole)
        variables.load(result.point)
        ledger.commit()
        state.solver, state.ballot.tally = result.state, tally
        if state.loss_scale:
            state.loss_scale.count_step()
        self._diagnose(batch, result, reduce)
        return result

    def _shelf(self) -> StateStore:
        return StateStore() if self.state.scratch is None else FolderStateStore(*self.state.scratch, self.placement)

    def _realigned(self, result: StepResult, whole: int) -> StepResult:
        warn(
            "The workers' copies of the variables had drifted apart, and now have the first one's values again. "
            "Mixed GPU models cause that, and so does a hook that changes them on some workers only. "
            "`bilevel-lightning check` compares them."
        )
        device = self.placement.device
        point = (*replicas.first_workers(result.point[:whole], device), *result.point[whole:])
        state = replicas.first_workers(result.state, device) if whole == len(point) else result.state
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
        diagnostics.watch_workers([share.total for share in batch.shares.values()], self.placement.workers)

    def training_metrics(self) -> dict[str, float]:
        """The latest diagnostics, and what the losses of the last step logged. A collective call."""
        state, metrics, workers = self.state, self.state.metrics, self.placement.workers
        metrics.diagnostics.measure_system(state.solver, self.placement.device)
        # A rule's only all-reduce may come before the loss that logs, so the first step asks anyway.
        notes = metrics.notes.means(workers) if state.solver.step == 1 or state.ballot.tally["notes"] else {}
        metrics.notes.in_training.update(notes)
        return metrics.diagnostics.latest | notes

    def evaluate(self, batch: StepBatch, part: str) -> None:
        """Adds this worker's share of a batch to the sums of the "val" or "test" `part`."""
        batch.convert(converter_for(self.objective.layers))
        self.state.metrics.notes.objects = ModuleTraits(self.objective.layers).metric_objects
        try:
            self.objective.evaluate(batch, part)
        except torch.OutOfMemoryError as error:
            raise _out_of_memory(batch, str(error)) from None
        self.state.metrics.diagnostics.start_clock()

    def scores(self, part: str) -> dict[str, float]:
        """Of the evaluation that has ended, over all workers. A collective call."""
        metrics = self.state.metrics
        scores = self.objective.scores(metrics.totals(self.placement), part)
        return scores | metrics.evaluation_notes(part, self.placement.workers)


def _out_of_memory(batch: StepBatch, cause: str, *, halved: bool = False) -> BilevelError:
    most = max((len(keys) for share in batch.shares.values() for keys in share.parts), default=1)
    remedy = f"Lower the solver's `micro_batch`, which now gives passes of up to {most}"
    if most == 1:
        remedy = "A `micro_batch` is one sample already, so make the samples or the network smaller, or shard it"
    also = ", also with passes of half the size" if halved else ""
    return BilevelError(f"The device's memory ran out{also}. {remedy}. Torch says: {cause.partition(' GPU ')[0][:200]}")


def _may_compile(wanted: bool | str, placement: Placement) -> bool:
    """On a CPU torch's own kernels measured quicker. A GPU tunes compiled ones by the clock, so they may vary."""
    if wanted == "auto":
        on_gpu = torch.get_device_module(placement.device) is torch.cuda
        wanted = on_gpu and not torch.are_deterministic_algorithms_enabled()
    return bool(wanted) and not placement.sharded


def prepare_compiler(state: RunState, wanted: bool | str, placement: Placement) -> None:
    """Before a step."""
    state.compiler.choice = state.compiled if _may_compile(wanted, placement) else {}
    state.compiler.observed.clear()


def settle_compiler(state: RunState, wanted: bool | str, placement: Placement, steps: float) -> None:
    """After a step of a run of so many `steps`. It is a collective call in the one that was observed."""
    if state.compiler.choice is None:
        observed = all_objects(dict(state.compiler.observed), placement.workers)
        state.compiled = choose(observed, steps - state.solver.step if wanted == "auto" else None)
    state.compiler.choice = {}
