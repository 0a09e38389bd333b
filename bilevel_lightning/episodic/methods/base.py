"""What an episodic method gets, and what it gives back."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils.stateless import _reparametrize_module

from ...core.errors import BilevelError
from ...core.projection import Projection, Solution
from ...training.buffers import BufferLedger
from ...training.descriptions import Described
from ...training.kernels import mixed_precision, recomputing_in, twice_differentiable
from ...training.randomness import reseed
from ..data import Episode

_EVALUATION_CHUNK = 256


@dataclass
class Network:
    """The backbone, with replayed dropout, guarded buffers and the Trainer's precision.

    Attributes:
        weight: One episode's part in the running statistics, or 0 when they must stay.
        independent: Whether an output depends on its own input alone, so that inputs may be split.
        twice: Whether an inner pass needs second derivatives.
        sharded: Whether all workers must make the same passes.
    """

    backbone: nn.Module
    ledger: BufferLedger
    dtype: torch.dtype
    mixed: bool = False
    weight: float = 0.0
    independent: bool = False
    twice: bool = True
    sharded: bool = False

    def __call__(
        self,
        inputs: Tensor,
        seed: int,
        parameters: Mapping[str, Tensor] | None = None,
        *,
        inner: bool = False,
    ) -> Tensor:
        """One row of outputs for each input.

        An `inner` pass belongs to a lower problem: it moves no statistics, and can be differentiated `twice`.
        """
        device = inputs.device
        reseed(seed, device)

        @contextmanager
        def context(weight: float) -> Iterator[None]:
            with (
                self.ledger.scratch(weight),
                twice_differentiable(self.backbone, device) if inner and self.twice else nullcontext(),
                # What `functional_call` does, as a context that a recomputation can enter too.
                nullcontext() if parameters is None else _reparametrize_module(self.backbone, dict(parameters), True),
            ):
                yield

        with (
            context(0.0 if inner else self.weight),
            mixed_precision(device, self.mixed),
            recomputing_in(lambda: context(0.0)),
        ):
            chunks = inputs.split(_EVALUATION_CHUNK) if self.independent and not self.sharded else [inputs]
            outputs = [self._forward(chunk) for chunk in chunks]
        return (outputs[0] if len(outputs) == 1 else torch.cat(outputs)).reshape(len(inputs), -1).to(self.dtype)

    def _forward(self, inputs: Tensor) -> Tensor:
        outputs = self.backbone(inputs.clone())  # which it may change
        if not isinstance(outputs, Tensor) or outputs.shape[:1] != inputs.shape[:1]:
            found = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
            raise BilevelError(
                f"For {len(inputs)} inputs the backbone returned {found}. Wrap it so that it returns "
                "one tensor, with one row for each input."
            )
        return outputs


@dataclass
class Task:
    """Episodes of one shape, and the module's losses.

    The losses take outputs (episodes, samples, width) and targets, and sum the episodes' means.

    Attributes:
        width: The number of classes, or of regression targets.
        custom_lower: Whether the lower loss is the user's own, so that no special solver applies.
        seed: Of the Krylov probes.
        labels: What the first episode's classes were called. The targets count them from 0.
    """

    network: Network
    episodes: Sequence[Episode]
    seeds: Sequence[int]
    width: int
    lower_loss: Callable[[Tensor, Tensor], Tensor]
    upper_loss: Callable[[Tensor, Tensor], Tensor]
    custom_lower: bool
    projection: Projection
    seed: int
    labels: tuple[int, ...] = ()
    support_targets: Tensor = field(init=False)
    query_targets: Tensor = field(init=False)

    def __post_init__(self) -> None:
        self.support_targets = torch.stack([episode.support_targets for episode in self.episodes])
        self.query_targets = torch.stack([episode.query_targets for episode in self.episodes])

    @property
    def classifies(self) -> bool:
        return not self.support_targets.is_floating_point()


class Outcome(NamedTuple):
    """A method's training pass over a task. The losses are sums over its episodes."""

    surrogate: Tensor  # its gradient in the upper variables is the sum of the hypergradients
    outputs: Tensor  # for the queries
    upper_loss: Tensor
    lower_loss: Tensor
    solution: Solution | None = None


class Method(Described, nn.Module):
    """A way to adapt to an episode. Its own parameters, such as a penalty, are upper variables.

    Attributes:
        implicit: Whether outcomes carry a projected solution.
        squared: Whether classes are fitted by squared error, in place of cross-entropy.
        batched: Whether it can take several episodes in one task.
        shardable: Whether it runs the network once for each episode, with the network's own weights.
    """

    implicit = False
    squared = False
    batched = True
    shardable = False

    def predict(self, task: Task) -> Tensor:
        """The outputs for the queries, after adapting to the support. It never reads query targets."""
        raise NotImplementedError

    def differentiate(self, task: Task) -> Outcome:
        raise NotImplementedError
