"""A stream of episodes as the engine takes it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..core.projection import DIAGNOSTICS
from ..core.seeds import derive_seed
from ..core.solvers.estimators import EpisodicEstimator
from ..core.vectors import Point
from ..data.batches import StepBatch
from ..engine.buffers import BufferTracker
from ..engine.metrics import Metrics
from ..engine.objective import Workspace
from ..engine.variables import Groups, Placement
from ..runtime.compilation import Compiler
from ..runtime.forward import ModuleTraits, evaluating, modes_kept
from ..runtime.precision import working_like
from .backbone import Batching, Network, with_queries_apart
from .batching.stacks import Stack, stacked
from .episodes import Episode
from .feature_cache import FeatureCache
from .inputs import Inputs, mapped, rows
from .methods.base import StackProblem
from .methods.losses import class_scores
from .stack_problems import StackProblemFactory


@dataclass
class EpisodicObjective:
    """The `Objective` in which each episode has a lower problem of its own.

    Attributes:
        mixed: The type that passes autocast to, if any.
        transductive: As in `EpisodicModule`.
        step: Of the run.
        catalogues: Of the evaluations whose episodes have numbers in the place of inputs.
        compiler: For the training passes, if they can be compiled.
    """

    layers: nn.Module
    groups: Groups
    backbone: nn.Module
    maker: StackProblemFactory
    batching: Batching
    placement: Placement
    metrics: Metrics
    mixed: torch.dtype | None = None
    transductive: bool = False
    step: int = 0
    catalogues: Mapping[str, FeatureCache] = field(default_factory=dict)
    compiler: Compiler | None = None
    buffer_accounts: int = 1

    def network(
        self, survey: ModuleTraits, ledger: BufferTracker, weight: float = 0.0, independent: bool = False
    ) -> Network:
        sharded = self.placement.sharded
        return Network(
            self.backbone,
            survey,
            ledger,
            ledger.dtype,
            self.mixed,
            weight,
            independent,
            sharded=sharded,
            batching=self.batching,
        )

    def problem(self, batch: StepBatch, workspace: Workspace) -> EpisodicEstimator:
        _, variables, ledger, reduce, survey, _, loss_scale, self.maker.halved = workspace
        share, method = batch.shares["episodes"], self.maker.method
        names = ["train/upper_loss", "train/lower_loss"]
        if method.implicit:
            names += ["sample_products", *(f"projection/{name}" for name in DIAGNOSTICS)]

        def add(task: StackProblem, hypergradient: Tensor, sums: Tensor, counts: bool, last: bool) -> None:
            outcome = method.differentiate(task)
            with ledger.scratch():  # other libraries' checkpoints run layers again in there
                variables.add_gradient(
                    outcome.surrogate * (counts * loss_scale / share.total), [hypergradient], last=last
                )
            if not counts:
                return
            values = [outcome.upper_loss, outcome.lower_loss]
            if (solution := outcome.solution) is not None:
                self.metrics.diagnostics.eigenvalues = solution.eigenvalues
                values.append(sums.new_full((), solution.eigenvalues.numel()))
                values += torch.stack([solution.diagnostics[name] for name in DIAGNOSTICS]).sum(1).unbind()
            sums += torch.stack(values).detach()

        def evaluate(point: Point, to_be_summed: bool) -> tuple[Tensor, Tensor]:
            variables.load(point)
            hypergradient, sums = torch.zeros_like(point[0]), point[0].new_zeros(len(names))
            if to_be_summed and loss_scale == 1:
                variables.sum_early(hypergradient, reduce)
            for index, (episodes, weight) in enumerate(share):
                # The last pass of any worker, so that no other call comes between those of its backward pass.
                left = sum(len(stack.about.seeds) for stack in episodes) if index + 1 == share.most_parts else math.inf
                recorded = 1 / share.total if point is variables.start and weight > 0 else 0.0
                network = replace(self.network(survey, ledger, recorded), compiler=self.compiler)
                for task in self.maker.tasks(network, episodes, derive_seed(batch.seed, "probes")):
                    with self.metrics.notes.recording(recorded * len(task.seeds)):
                        left -= len(task.seeds)
                        add(task, hypergradient, sums, weight > 0, not left)
            return hypergradient if loss_scale == 1 else hypergradient.div_(loss_scale), sums / share.total

        ledger.attach_to_all_reduce(reduce)
        return EpisodicEstimator(
            evaluate=evaluate, names=names, reduce=reduce, spaces=variables.spaces, samples=share.total
        )

    def may_halve(self, batch: StepBatch) -> bool:
        """Each episode is seeded and normalised alone."""
        return any(len(keys) > 1 for keys in batch.shares["episodes"].parts)

    @contextmanager
    def test_network(self) -> Iterator[Network]:
        """In evaluation mode. The layers' own modes come back afterwards."""
        with evaluating(self.placement.device), modes_kept(self.layers):
            self.layers.eval()
            for layer in self.backbone.modules() if self.transductive else ():
                if isinstance(layer, _BatchNorm):
                    layer.train()
            survey, ledger = ModuleTraits(self.layers), BufferTracker(self.layers, working_like(self.layers), 1)
            # A shardable method runs the network with its own weights alone.
            with nullcontext() if self.maker.method.shardable else survey.weights_changing():
                yield self.network(survey, ledger, independent=not self.transductive)

    def task_of(self, network: Network, support: Inputs, targets: Tensor, query: Inputs) -> StackProblem:
        """Of one episode whose queries have no targets."""
        support, targets, query = mapped(self.maker.convert, (support, targets, query))
        return next(self._test_tasks(network, stacked([(Episode(support, targets, query, targets[:0]), 0)]), "test"))

    def _test_tasks(self, network: Network, stacks: Sequence[Stack], part: str) -> Iterator[StackProblem]:
        for stack in self.maker.finished(stacks, part):
            if not self.transductive:
                network = with_queries_apart(network, rows(stack.episodes, 0), self.step)
            yield from self.maker.tasks(network, [stack], 0)

    def evaluate(self, batch: StepBatch, part: str) -> None:
        part = part if batch.set_name is None else f"{part}/{batch.set_name}"
        with self.test_network() as network:
            if (catalogue := self.catalogues.get(part)) is not None and batch.index == 0:
                catalogue.embed(network, self.maker.convert, self.placement, self.step)
            for episodes, weight in batch.shares["episodes"]:
                if catalogue is None:
                    tasks = self._test_tasks(network, episodes, part)
                else:
                    tasks = self.maker.tasks(catalogue.in_place_of(network), episodes, 0)
                for task in tasks:
                    with self.metrics.notes.recording(0):  # what the lower loss logs is of no query
                        predictions = self.maker.method.predict(task)
                    if weight:
                        self._add_scores(task, predictions)

    def _add_scores(self, task: StackProblem, predictions: Tensor) -> None:
        """Each score's count, sum and sum of squares."""
        for index, (outputs, targets) in enumerate(zip(predictions, task.query_targets, strict=True)):
            with self.metrics.notes.recording(1):
                scores = {"upper_loss": task.upper_loss_of(index)(outputs[None], targets[None]).double().reshape(())}
            if task.labels:
                outputs = outputs.reshape(len(outputs), -1)
                outputs = class_scores(outputs) if len(task.labels) == 2 else outputs
                scores["accuracy"] = (outputs.argmax(-1) == targets).double().mean()
            for name, score in scores.items():
                self.metrics.add(name, torch.stack([torch.ones_like(score), score, score**2]))

    def scores(self, totals: dict[str, Tensor], part: str) -> dict[str, float]:
        scores = {f"{part}/episodes": float(totals["upper_loss"][0]), f"{part}/transductive": float(self.transductive)}
        for name in sorted(totals, reverse=True):
            count, total, squares = totals[name].tolist()
            if count < scores[f"{part}/episodes"]:  # only some episodes have it
                continue
            variance = max(squares - total**2 / count, 0.0) / max(count - 1, 1)
            scores |= {f"{part}/{name}": total / count, f"{part}/{name}_ci95": 1.96 * math.sqrt(variance / count)}
        return scores
