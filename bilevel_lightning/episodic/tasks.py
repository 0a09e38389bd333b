"""A micro-batch's stacks as the tasks that a method takes, with the user's losses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..core.derivatives import require_scalar
from ..core.errors import BilevelError
from ..core.projection import Projection
from ..engine.notes import Notes
from .inputs import mapped
from .methods.base import Method, Task
from .methods.heads import Head
from .methods.learner import WholeNetwork
from .network import Network
from .sizing import episodes_that_fit
from .stacks import Stack

Loss = Callable[[Tensor, Tensor], Tensor]


class EpisodeLosses(NamedTuple):
    """Each maps outputs and targets to a mean. A custom one takes one episode, and a default one any number."""

    lower: Loss
    upper: Loss
    custom_lower: bool
    custom_upper: bool


@dataclass
class TaskMaker:
    """
    Attributes:
        convert: Takes a tensor to the parameters' device and type.
        samplers: Of "train", "val" and "test", for those that finish their inputs on the device.
        memory: The bytes of a device that a task's size is to follow. Without it a stack stays whole.
    """

    method: Method
    losses: EpisodeLosses
    projection: Projection
    notes: Notes
    convert: Callable[[Tensor], Tensor]
    samplers: Mapping[str, Any]
    memory: int | None = None

    def tasks(self, network: Network, stacks: Sequence[Stack], seed: int, part: str = "train") -> Iterator[Task]:
        for stack in stacks:
            if stack.uniform is not None:
                stack = stack.finished(self.samplers[part])
                stack = stack._replace(episodes=mapped(self.convert, stack.episodes))
            for piece in stack.split(self._at_once(network, stack)):
                yield self._task(network, piece, seed)

    def _at_once(self, network: Network, stack: Stack) -> int:
        """How many of a stack's episodes make one task."""
        method, labels = self.method, stack.about.labels
        if len(labels) == 1:
            return 1
        if not method.batched:  # ours can, where that saves passes and the same outputs count in all episodes
            ours = isinstance(method, WholeNetwork) and type(method).__module__.startswith("bilevel_lightning.")
            if not (ours and network.batching.together and (method.head or len(set(labels)) == 1)):
                return 1
        if self.memory is None:
            return len(labels)
        with self.notes.taking(0):  # a pass that only measures
            return episodes_that_fit(method, self._task(network, stack.split(1)[0], 0), self.memory)

    def _task(self, network: Network, stack: Stack, seed: int) -> Task:
        about, losses = stack.about, self.losses
        task = Task(
            network,
            stack.episodes,
            about.seeds,
            about.width,
            self._summed(losses.lower, losses.custom_lower, "lower", about.column),
            self._summed(losses.upper, losses.custom_upper, "upper", about.column),
            losses.custom_lower,
            self.projection,
            seed,
            about.labels[0],
        )
        if task.classifies and not task.labels:
            self._check_arrays(task)
        return task

    def _summed(self, loss: Loss, custom: bool, kind: str, column: bool) -> Loss:
        """A loss summed over episodes."""
        if not custom:
            return lambda outputs, targets: len(outputs) * loss(outputs, targets)

        def summed(outputs: Tensor, targets: Tensor) -> Tensor:  # on copies, which a loss may change
            self.notes.anew()
            total = torch.stack(
                [
                    require_scalar(loss(found.clone(), (wanted[:, None] if column else wanted).clone()), kind)
                    for found, wanted in zip(outputs, targets, strict=True)
                ]
            )
            if outputs.requires_grad and not total.requires_grad:
                raise BilevelError(f"The {kind} loss does not depend on `outputs`. Compute it from them.")
            return total.sum()

        return summed

    def _check_arrays(self, task: Task) -> None:
        """Integer targets with several numbers for each sample, such as masks."""
        custom = self.losses.custom_lower and self.losses.custom_upper
        if not custom or (isinstance(self.method, Head) and getattr(self.method, "head", True)):
            raise BilevelError(
                f"Each sample has integer targets of the shape {tuple(task.support_targets.shape[2:])}, and a head "
                "or a default loss takes one label. For masks, use MAML or IMAML with `head=False`, and "
                "your own losses."
            )
