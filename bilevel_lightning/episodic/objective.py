"""The engine's `Objective` for few-shot episodes: their hypergradient in training, and their scores in evaluation."""

import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..core.derivatives import parameters_of
from ..core.errors import BilevelError
from ..core.projection import DIAGNOSTICS
from ..core.seeds import derive_seed
from ..core.solvers.estimators import EpisodicEstimator
from ..core.vectors import Point
from ..data.batches import StepBatch
from ..engine.buffers import BufferTracker
from ..engine.diagnostics import ACCURACY, CLASSIFIED
from ..engine.metrics import Metrics
from ..engine.objective import Workspace
from ..engine.variables import Groups, Placement
from ..runtime.compilation import Compiler
from ..runtime.forward import ModuleTraits, evaluating
from ..runtime.precision import working_like
from ..runtime.training_modes import modes_kept
from .backbone import Batching, Network, detect_input_mixing
from .batching.stacks import Stack, stack_episodes
from .episodes import Episode
from .feature_cache import FeatureCache
from .inputs import Inputs, map_inputs, rows
from .methods import passes
from .methods.base import MethodResult, StackProblem
from .methods.losses import SummedLoss
from .scored import EpisodeLog, predicted_classes
from .stack_problems import StackProblemFactory


@dataclass
class EpisodicObjective:
    """The `Objective` in which each episode has a lower problem of its own.

    Attributes:
        factory: Turns stacks of episodes into the problems that the method takes.
        mixed: The type that passes autocast to, if any.
        transductive: Whether evaluation uses the batch statistics of each episode.
        step: The number of steps that the run has taken.
        feature_caches: The caches of the evaluation sets whose episodes hold indices in place of inputs.
        episode_logs: The logs that receive the outcome of each test episode, by set.
        compiler: Runs the training passes, if they can be compiled.
    """

    layers: nn.Module
    groups: Groups
    backbone: nn.Module
    factory: StackProblemFactory
    batching: Batching
    placement: Placement
    metrics: Metrics
    mixed: torch.dtype | None = None
    transductive: bool = False
    step: int = 0
    feature_caches: Mapping[str, FeatureCache] = field(default_factory=dict)
    episode_logs: Mapping[str, EpisodeLog] = field(default_factory=dict)
    compiler: Compiler | None = None
    buffer_accounts: int = 1

    @property
    def is_transductive(self) -> bool:
        """Whether an evaluation may use other queries, by the batch statistics or by the method's declaration."""
        return self.transductive or self.factory.method.transductive

    def network(
        self, traits: ModuleTraits, buffers: BufferTracker, weight: float = 0.0, independent: bool = False
    ) -> Network:
        sharded = self.placement.sharded
        return Network(
            self.backbone,
            traits,
            buffers,
            buffers.dtype,
            self.mixed,
            weight,
            independent,
            sharded=sharded,
            batching=self.batching,
        )

    def problem(self, batch: StepBatch, workspace: Workspace) -> EpisodicEstimator:
        _, variables, buffers, reduce, traits, _, loss_scale, self.factory.halved = workspace
        rank_batch, method = batch.shares["episodes"], self.factory.method
        names = ["train/upper_loss", "train/lower_loss", ACCURACY, CLASSIFIED]
        if method.implicit:
            names += ["sample_products", *(f"projection/{name}" for name in DIAGNOSTICS)]

        def accumulate(problem: StackProblem, hypergradient: Tensor, sums: Tensor, counted: bool, last: bool) -> None:
            parts, results = passes.parts_of(method, problem), []
            for part in parts:
                with self.metrics.loss_logger.recording(part.network.stats_weight * len(part.seeds)):
                    results.append(self._checked(part) if workspace.number == 0 else passes.differentiate(method, part))
            surrogate = sum((result.surrogate for result in results[1:]), results[0].surrogate)
            with buffers.scratch():  # other libraries' activation checkpoints rerun layers in this call
                variables.add_gradient(
                    surrogate * (counted * loss_scale / rank_batch.total), [hypergradient], last=last
                )
            for part, result in zip(parts, results, strict=True) if counted else ():
                sums += self._training_values(part, result, sums)

        def evaluate(point: Point, to_be_summed: bool) -> tuple[Tensor, Tensor]:
            variables.load(point)
            hypergradient, sums = torch.zeros_like(point[0]), point[0].new_zeros(len(names))
            if to_be_summed and loss_scale == 1:
                variables.sum_early(hypergradient, reduce)
            for index, (episodes, weight) in enumerate(rank_batch):
                # Only the last pass of the busiest rank starts the all-reduce early, so that no other collective
                # comes between those of its backward pass.
                remaining = (
                    sum(len(stack.info.seeds) for stack in episodes) if index + 1 == rank_batch.most_parts else math.inf
                )
                stats_weight = 1 / rank_batch.total if point is variables.start and weight > 0 else 0.0
                network = replace(self.network(traits, buffers, stats_weight), compiler=self.compiler)
                for problem in self.factory.problems(network, episodes, derive_seed(batch.seed, "probes")):
                    with self.metrics.loss_logger.recording(stats_weight * len(problem.seeds)):
                        remaining -= len(problem.seeds)
                        accumulate(problem, hypergradient, sums, weight > 0, not remaining)
            return hypergradient if loss_scale == 1 else hypergradient.div_(loss_scale), sums / rank_batch.total

        if workspace.number == 0 and rank_batch.parts and not (method.is_bundled or self.is_transductive):
            self._test_declaration(rank_batch.batch(0)[0])
        buffers.attach_to_all_reduce(reduce)
        return EpisodicEstimator(
            evaluate=evaluate, names=names, reduce=reduce, spaces=variables.spaces, samples=rank_batch.total
        )

    def _training_values(self, problem: StackProblem, result: MethodResult, like: Tensor) -> Tensor:
        """Returns what a training pass adds to the step's metrics."""
        values = [result.upper_loss, result.lower_loss, *_accuracy_and_count(problem, result.outputs, like)]
        if (solution := result.solution) is not None:
            self.metrics.diagnostics.eigenvalues = solution.eigenvalues
            values.append(like.new_full((), solution.eigenvalues.numel()))
            values += torch.stack([solution.diagnostics[name] for name in DIAGNOSTICS]).sum(1).unbind()
        return torch.stack(values).detach()

    def _test_declaration(self, stack: Stack) -> None:
        """Predicts one training episode as a test would, so that a method that uses other queries fails at once."""
        with self.test_network() as network:
            first = next(self.factory.finished([stack], "train")).split(1)[0]
            self.predict(next(self._test_problems(network, [first], "train")))

    def _checked(self, problem: StackProblem) -> MethodResult:
        """Runs a training pass, and raises if the method gives no gradient to a parameter of the lower loss."""
        method, used = self.factory.method, set[Tensor]()
        own = set(self.groups[0]).difference(self.backbone.parameters(), method.parameters())
        if not own or not isinstance(problem.lower_loss, SummedLoss):
            return passes.differentiate(method, problem)
        result = passes.differentiate(method, replace(problem, lower_loss=replace(problem.lower_loss, used=used)))
        if idle := (own & used).difference(parameters_of(result.surrogate)):
            names = [name for name, parameter in self.layers.named_parameters() if parameter in idle]
            raise BilevelError(
                f"The lower loss uses {textwrap.shorten(', '.join(names), 200)}, which {type(method).__name__} would "
                "never train: it does not differentiate the inner solution in them. Use a method that does, such as "
                "LogisticHead or MAML without `first_order`, or freeze them with `requires_grad_(False)`."
            )
        return result

    def may_halve(self, batch: StepBatch) -> bool:
        """Returns whether a micro-batch has several episodes, each of which is seeded and normalised alone."""
        return any(len(keys) > 1 for keys in batch.shares["episodes"].parts)

    @contextmanager
    def test_network(self) -> Iterator[Network]:
        """Yields the network in evaluation mode, and restores the layers' modes afterwards."""
        with evaluating(self.placement.device), modes_kept(self.layers):
            self.layers.eval()
            for layer in (*self.backbone.modules(), *self.factory.method.modules()) if self.transductive else ():
                if isinstance(layer, _BatchNorm):
                    layer.train()
            traits, buffers = ModuleTraits(self.layers), BufferTracker(self.layers, working_like(self.layers), 1)
            # A shardable method runs the network with its own weights alone.
            with nullcontext() if self.factory.method.shardable else traits.weights_changing():
                yield self.network(traits, buffers, independent=not self.transductive)

    def problem_of(self, network: Network, support: Inputs, targets: Tensor, query: Inputs) -> StackProblem:
        """Returns the problem of one episode whose queries have no targets."""
        support, targets, query = map_inputs(self.factory.convert, (support, targets, query))
        return next(
            self._test_problems(network, stack_episodes([(Episode(support, targets, query, targets[:0]), 0)]), "test")
        )

    def _test_problems(self, network: Network, stacks: Sequence[Stack], part: str) -> Iterator[StackProblem]:
        for stack in self.factory.finished(stacks, part):
            if not self.transductive:
                network = detect_input_mixing(network, rows(stack.episodes, 0), self.step)
            yield from self.factory.problems(network, [stack], 0)

    def predict(self, problem: StackProblem) -> Tensor:
        """Returns the queries' outputs, for a problem on the `test_network`."""
        with self.metrics.loss_logger.recording(0):  # values that the lower loss logs are not scores of the queries
            return passes.predict(self.factory.method, problem, transductive=self.is_transductive)

    def evaluate(self, batch: StepBatch, part: str) -> None:
        part = part if batch.set_name is None else f"{part}/{batch.set_name}"
        with self.test_network() as network:
            if (cache := self.feature_caches.get(part)) is not None and batch.index == 0:
                cache.embed(network, self.factory.convert, self.placement, self.step)
            for episodes, weight in batch.shares["episodes"]:
                if cache is None:
                    problems = self._test_problems(network, episodes, part)
                else:
                    problems = self.factory.problems(cache.as_network(network), episodes, 0)
                for problem in problems:
                    predictions = self.predict(problem)
                    if weight:
                        losses = self._add_scores(problem, predictions)
                        if part in self.episode_logs:
                            self.episode_logs[part].add(episodes, problem, predictions, losses)

    def _add_scores(self, problem: StackProblem, predictions: Tensor) -> list[Tensor]:
        """Adds the count, the sum and the sum of squares of each score to the metrics. Returns the episodes' losses."""
        correct = predicted_classes(problem, predictions) == problem.query_targets if problem.labels else None
        losses = []
        for index, (outputs, targets) in enumerate(zip(predictions, problem.query_targets, strict=True)):
            with self.metrics.loss_logger.recording(1):
                scores = {"upper_loss": problem.upper_loss_of(index)(outputs[None], targets[None]).double().reshape(())}
            losses.append(scores["upper_loss"])
            if correct is not None:
                scores["accuracy"] = correct[index].double().mean()
            for name, value in scores.items():
                self.metrics.add(name, torch.stack([torch.ones_like(value), value, value**2]))
        return losses

    def scores(self, totals: dict[str, Tensor], part: str) -> dict[str, float]:
        """Returns the mean of each score over the episodes, and the half-width of its 95% confidence interval."""
        scores = {
            f"{part}/episodes": float(totals["upper_loss"][0]),
            f"{part}/transductive": float(self.is_transductive),
        }
        for name in sorted(totals, reverse=True):
            count, total, squares = totals[name].tolist()
            if count < scores[f"{part}/episodes"]:  # only some episodes have it
                continue
            variance = max(squares - total**2 / count, 0.0) / max(count - 1, 1)
            scores |= {f"{part}/{name}": total / count, f"{part}/{name}_ci95": 1.96 * math.sqrt(variance / count)}
        return scores


def _accuracy_and_count(problem: StackProblem, outputs: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the sum of the episodes' accuracies, and how many episodes have one."""
    if not problem.labels:
        return like.new_zeros(()), like.new_zeros(())
    correct = predicted_classes(problem, outputs.detach()) == problem.query_targets
    return correct.sum(dtype=like.dtype) / correct.shape[1], like.new_full((), len(correct))
