"""The conversion of a micro-batch's stacks into the problems that a method takes, with the module's losses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.devices import uploaded
from ..core.errors import BilevelError
from ..core.projection import Projection
from ..engine.metrics import LossLogger
from ..runtime.randomness import reseed
from .backbone import Network
from .batching.sizing import episodes_that_fit
from .batching.stacks import Stack
from .episodes import Episode, EpisodeFunction, StagedSampler, require_support
from .inputs import map_inputs, rows
from .methods.base import Method, StackProblem
from .methods.features import EmbeddingMethod
from .methods.losses import Loss, SummedLoss, has_array_targets, query_loss, support_loss
from .methods.scaled import ScaledMethod


class EpisodeLosses(NamedTuple):
    """The module's losses, each a mean over one episode's samples, and whether the user has overridden them."""

    lower: Loss
    upper: Loss
    custom_lower: bool
    custom_upper: bool


@dataclass
class StackProblemFactory:
    """The builder of `StackProblem`s, which also decides how many episodes each one holds.

    Attributes:
        convert: Moves a tensor to the parameters' device and type.
        samplers: The samplers by their part, such as "train" or "val/NAME". A `StagedSampler` finishes its inputs here.
        memory: The bytes that a problem's activations may take. With `None`, memory does not limit a problem's size.
        halved: Whether a problem takes half as many episodes as usual, after the memory has run out.
    """

    method: Method
    losses: EpisodeLosses
    projection: Projection
    loss_logger: LossLogger
    convert: Callable[[Tensor], Tensor]
    samplers: Mapping[str, EpisodeFunction | None]
    memory: int | None = None
    halved: bool = False

    def finished(self, stacks: Sequence[Stack], part: str) -> Iterator[Stack]:
        """Yields the stacks, with the inputs of a `StagedSampler` finished on the device."""
        for stack in stacks:
            if stack.uniform is not None:
                reseed(stack.info.seeds[0], stack.uniform.device)
                sampler = self.samplers[part]
                assert isinstance(sampler, StagedSampler)
                stack = stack.finished(sampler)
                stack = stack._replace(episodes=map_inputs(self.convert, stack.episodes))
            yield stack

    def problems(self, network: Network, stacks: Sequence[Stack], seed: int) -> Iterator[StackProblem]:
        """Yields the problems of these stacks. `seed` is that of the Krylov probes."""
        for stack in self.finished(stacks, "train"):
            count = min(self._episodes_per_problem(network, stack), len(stack.info.seeds))
            for substack in stack.split(-(-count // 2) if self.halved else count):
                yield self._build(network, substack, seed)

    def _episodes_per_problem(self, network: Network, stack: Stack) -> int:
        method, labels = self.method, stack.info.labels
        if len(labels) == 1 or network.mixes_inputs:
            return 1
        # The bundled MAML and iMAML can be batched, if that saves passes and all episodes score the same outputs.
        vmapped = method.is_bundled and network.batching.use_vmap and (method.uses_head or len(set(labels)) == 1)
        if not (method.batched or isinstance(method, EmbeddingMethod) or vmapped):
            return 1
        if self.memory is None:
            return len(labels)
        with self.loss_logger.recording(0):  # this pass only measures memory
            return episodes_that_fit(method, self._build(network, stack.split(1)[0], 0), self.memory)

    def _build(self, network: Network, stack: Stack, seed: int) -> StackProblem:
        info, episodes, losses = stack.info, stack.episodes, self.losses
        headless = not self.method.uses_head
        fixed_support = rows(episodes.support_inputs, 0) if network.mixes_inputs else None
        network, width, labels = (
            replace(network, flat=not headless, fixed_support=fixed_support),
            info.width,
            info.labels[0],
        )
        if headless:
            episodes, width, labels = self._without_head(network, stack)
        else:
            require_support(labels, info.unsupported)
        array_targets, single_logit = has_array_targets(episodes.support_targets[0]), width == 1 and len(labels) == 2

        def summed_loss(level: str, loss: Loss, custom: bool, default: Loss) -> Loss:
            if custom or array_targets or single_logit:
                return SummedLoss(
                    loss, level, info.seeds, info.column, self.loss_logger, network.batching.loss_reshapes
                )
            return lambda outputs, targets: len(outputs) * default(outputs.reshape(*outputs.shape[:2], -1), targets)

        lower = summed_loss(
            "lower", losses.lower, losses.custom_lower, partial(support_loss, squared=self.method.squared)
        )
        upper = summed_loss("upper", losses.upper, losses.custom_upper, query_loss)
        problem = StackProblem(
            network, episodes, info.seeds, width, lower, upper, losses.custom_lower, self.projection, seed, labels
        )
        if array_targets and not headless:
            self._check_array_targets(problem)
        return problem

    def _without_head(self, network: Network, stack: Stack) -> tuple[Episode, int, tuple[int, ...]]:
        """Returns the episodes, the number of outputs for each sample, and the labels that those outputs score.

        The labels are empty if the outputs are not class scores.
        """
        (support, targets, query, query_targets), info = stack.episodes, stack.info
        with torch.no_grad():
            width = network(rows(support, 0), info.seeds[0], inner=True)[0].numel()
        labels, custom = info.labels[0], self.losses.custom_lower and self.losses.custom_upper
        columns = range(max(width, 2))
        labels_are_columns = bool(labels) and labels[0] in columns and labels[-1] in columns
        one_output_per_class = len(labels) - len(info.unsupported) == width > 1  # in the labels' order
        if labels and not labels_are_columns and one_output_per_class:
            require_support(labels, info.unsupported)
            return stack.episodes, width, labels
        if not (labels_are_columns or custom or has_array_targets(targets[0]) or (not labels and width == info.width)):
            needed = f"has the labels {list(labels[:20])}" if labels else f"needs {info.width}"
            raise BilevelError(
                f"The backbone has {width} outputs, and the episode {needed}. Set `head: true`, which fits any "
                "number, or write `lower_loss` and `upper_loss`."
            )
        if labels != tuple(range(len(labels))):
            label_values = uploaded(torch.tensor(labels, device="cpu"), targets.device)
            targets, query_targets = label_values[targets], label_values[query_targets]
        return Episode(support, targets, query, query_targets), width, tuple(columns) if labels_are_columns else ()

    def _check_array_targets(self, problem: StackProblem) -> None:
        """Refuses several integer targets for each sample under a head, unless custom losses can take them.

        A head gives one output for each target value, which the default losses cannot read as class scores.
        """
        targets, cause = problem.support_targets, ""
        if self.losses.custom_lower and self.losses.custom_upper:
            if not isinstance(self.method, ScaledMethod):
                return
            try:
                with self.loss_logger.recording(0):
                    outputs = targets.new_zeros(*targets.shape[:2], problem.width, dtype=problem.network.dtype)
                    problem.lower_loss(outputs, targets)
                return
            except (RuntimeError, ValueError, IndexError) as error:
                cause = f" On those, the lower loss fails: {str(error).rstrip('.')}."
        raise BilevelError(
            f"Each sample has integer targets of the shape {tuple(targets.shape[2:])}, and a head gives one output "
            f"for each of them, to losses of your own.{cause} For masks and tokens, use MAML or IMAML with "
            "`head=False`."
        )
