"""A micro-batch's stacks as the tasks that a method takes, with the module's losses."""

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..core.derivatives import require_scalar
from ..core.devices import total_memory
from ..core.errors import BilevelError
from .inputs import mapped
from .methods.base import Task
from .methods.heads import Head
from .methods.learner import WholeNetwork
from .network import Network
from .sizing import episodes_that_fit
from .stacks import Stack

if TYPE_CHECKING:
    from .module import EpisodicModule


def _overrides(module: "EpisodicModule", name: str) -> bool:
    return getattr(getattr(module, name), "__qualname__", "") != f"EpisodicModule.{name}"


def _summed(module: "EpisodicModule", kind: str, column: bool) -> Callable[[Tensor, Tensor], Tensor]:
    """A loss summed over episodes. The defaults take all episodes at once, and users' losses one."""
    loss = getattr(module, f"{kind}_loss")
    if not _overrides(module, f"{kind}_loss"):
        return lambda outputs, targets: len(outputs) * loss(outputs, targets)

    def summed(outputs: Tensor, targets: Tensor) -> Tensor:  # on copies, which a loss may change
        module.run_record.notes.anew()
        total = torch.stack(
            [
                require_scalar(loss(own.clone(), (wanted[:, None] if column else wanted).clone()), kind)
                for own, wanted in zip(outputs, targets, strict=True)
            ]
        )
        if outputs.requires_grad and not total.requires_grad:
            raise BilevelError(f"The {kind} loss does not depend on `outputs`. Compute it from them.")
        return total.sum()

    return summed


def tasks_of(
    module: "EpisodicModule", network: Network, stacks: Sequence[Stack], seed: int, part: str = "train"
) -> Iterator[Task]:
    for stack in stacks:
        if stack.uniform is not None:
            stack = stack.finished(getattr(module.trainer, "datamodule").samplers[part])  # noqa: B009
            stack = stack._replace(episodes=mapped(module._bl_converter(), stack.episodes))
        for own in stack.split(_at_once(module, network, stack)):
            yield _task(module, network, own, seed)


def _at_once(module: "EpisodicModule", network: Network, stack: Stack) -> int:
    """How many of a stack's episodes make one task."""
    method, labels = module.method, stack.about.labels
    if len(labels) == 1:
        return 1
    if not method.batched:  # ours can, where that saves passes and the same outputs count in all episodes
        ours = isinstance(method, WholeNetwork) and type(method).__module__.startswith("bilevel_lightning.")
        if not (ours and network.batching.together and (method.head or len(set(labels)) == 1)):
            return 1
    if module.solver.micro_batch or (memory := total_memory(module.device)) is None:
        return len(labels)
    return episodes_that_fit(method, _task(module, network, stack.split(1)[0], 0), memory)


def _task(module: "EpisodicModule", network: Network, stack: Stack, seed: int) -> Task:
    about, custom = stack.about, _overrides(module, "lower_loss")
    losses = _summed(module, "lower", about.column), _summed(module, "upper", about.column)
    task = Task(
        network,
        stack.episodes,
        about.seeds,
        about.width,
        *losses,
        custom,
        module.solver.projection,
        seed,
        about.labels[0],
    )
    if task.classifies and not task.labels:
        _check_arrays(module, task)
    return task


def _check_arrays(module: "EpisodicModule", task: Task) -> None:
    """Integer targets with several numbers for each sample, such as masks."""
    own_losses = task.custom_lower and _overrides(module, "upper_loss")
    if not own_losses or (isinstance(module.method, Head) and getattr(module.method, "head", True)):
        raise BilevelError(
            f"Each sample has integer targets of the shape {tuple(task.support_targets.shape[2:])}, and a head "
            "or a default loss takes one label. For masks, use MAML or IMAML with `head=False`, and "
            "your own losses."
        )
