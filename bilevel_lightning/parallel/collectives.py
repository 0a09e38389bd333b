"""Collectives on tensors and objects, and the all-reduces of a step.

A step reduces its own tensors, since DDP's reducer would average every backward pass, and only the parameters'
gradients.
"""

import bisect
import itertools
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import TypeVar

import torch.distributed as dist
from torch import Tensor

from ..core.vectors import flatten, unflatten

BUCKET_ELEMENTS = 2**22
_PACKED_ELEMENTS = 2**21  # Above this size, a call of its own costs less than a copy into a shared message.

Value = TypeVar("Value")
Read = Callable[[], Tensor]
Deliver = Callable[[Tensor], object]


def is_collective_failure(error: BaseException) -> bool:
    """Returns whether a collective raised the error. Gloo has no error type, but names its source files."""
    return isinstance(error, dist.DistError) or (isinstance(error, RuntimeError) and "gloo/" in str(error))


def all_sum(tensors: Sequence[Tensor], world_size: int, group: dist.ProcessGroup | None = None) -> list[Tensor]:
    """Sums tensors of one dtype over the ranks in one flat message. A large tensor is summed alone, in place."""
    sums = list(tensors)
    if world_size == 1:
        return sums
    small = [index for index, tensor in enumerate(sums) if not _is_reduced_alone(tensor)]
    for tensor in filter(_is_reduced_alone, sums):
        dist.all_reduce(tensor, group=group)
    if small:
        flat = flatten([sums[index] for index in small])
        dist.all_reduce(flat, group=group)
        for index, total in zip(small, unflatten(flat, [sums[index].shape for index in small]), strict=True):
            sums[index] = total
    return sums


def all_objects(local: Value, world_size: int, group: dist.ProcessGroup | None = None) -> list[Value]:
    """Returns every rank's object, in the order of the ranks."""
    gathered = [local] * world_size
    if world_size > 1:
        dist.all_gather_object(gathered, local, group)
    return gathered


def first_object(local: Value, world_size: int) -> Value:
    """Returns rank 0's object. Unlike a gather, it sends each rank only that one."""
    objects = [local]
    if world_size > 1:
        dist.broadcast_object_list(objects, 0)
    return objects[0]


def group_on_the_host(timeout: timedelta) -> dist.ProcessGroup:
    """Returns a new Gloo group of all ranks, whose calls wait neither for the device nor for training's collectives."""
    group = dist.new_group(backend="gloo", timeout=timeout)
    assert isinstance(group, dist.ProcessGroup)
    return group


def _is_reduced_alone(tensor: Tensor) -> bool:
    return tensor.numel() > _PACKED_ELEMENTS and tensor.is_contiguous()


class _GradientBuckets:
    """The in-place all-reduce of a flat gradient, in buckets of whole parameters that overlap with the backward pass.

    A backward pass reaches the last parameters first, so the buckets are sent from the end. Every rank sends them in
    that order, whichever parameters its own pass has reached, and whether or not it had a sample.

    Args:
        gradient: The vector, which nothing else may change between the first call of `written` and `finish`.
        sizes: The number of elements of each parameter in the vector.
    """

    def __init__(self, gradient: Tensor, sizes: Sequence[int]) -> None:
        self.gradient = gradient
        self._offsets = [0, *itertools.accumulate(sizes)]
        self._boundaries = [len(sizes)]  # The first parameter of each bucket, starting from the last bucket.
        while stop := self._boundaries[-1]:
            self._boundaries.append(
                max(bisect.bisect_right(self._offsets, self._offsets[stop] - BUCKET_ELEMENTS) - 1, 0)
            )
        self._unwritten = list(range(len(sizes)))
        self._written: set[int] = set()
        self.sent: list[dist.Work | None] = []

    def written(self, parameter: int) -> None:
        """Records that a parameter's gradient is final, and sends the buckets that this completes."""
        self._written.add(parameter)
        while self._unwritten and self._unwritten[-1] in self._written:
            self._unwritten.pop()
        self._send_from(len(self._unwritten))

    def send_remaining(self) -> None:
        """Sends all remaining buckets. Call it after the last pass, and before any other collective."""
        self._send_from(0)

    def finish(self) -> None:
        """Sends the remaining buckets and waits for all. On a GPU only the stream waits, and not the host."""
        self.send_remaining()
        for work in filter(None, self.sent):
            work.wait()

    def _send_from(self, parameter: int) -> None:
        for stop, start in itertools.pairwise(self._boundaries[len(self.sent) :]):
            if start >= parameter:
                self.sent.append(
                    dist.all_reduce(self.gradient[self._offsets[start] : self._offsets[stop]], async_op=True)
                )


class StepReduce:
    """One step's all-reduces. Small tensors can be attached to them, and then need no collective of their own.

    Attributes:
        calls: The number of collectives so far.
        bytes: The total size of their messages.
    """

    def __init__(self, world_size: int) -> None:
        self._world_size = world_size
        self._attached: dict[Read, Deliver] = {}
        self._always_attached: dict[Read, Deliver] = {}
        self._bucketed: dict[int, _GradientBuckets] = {}
        self.calls = 0
        self.bytes = 0

    def carry(self, read: Read, deliver: Deliver, *, always: bool = False) -> None:
        """Makes the next all-reduce also sum the tensor that `read` then returns, and pass the sum to `deliver`.

        With `always`, so does every later all-reduce that sends a message of small tensors anyway.
        """
        self._attached[read] = deliver
        if always:
            self._always_attached[read] = deliver

    def begin(self, gradient: Tensor, sizes: Sequence[int]) -> Callable[[int], None] | None:
        """Prepares to overlap a gradient's all-reduce with the last backward pass.

        Every rank must later pass the gradient to this object, exactly as the backward passes leave it.

        Returns:
            A function for the last pass to call with each parameter's index once its gradient is written, or `None` if
                overlapping is not worth it.
        """
        if self._world_size == 1 or not _is_reduced_alone(gradient):
            return None
        for earlier in self._bucketed.values():
            earlier.send_remaining()
        self._bucketed[id(gradient)] = buckets = _GradientBuckets(gradient, sizes)
        return buckets.written

    @property
    def has_begun(self) -> bool:
        """Whether anything has been sent."""
        return self.calls > 0 or any(buckets.sent for buckets in self._bucketed.values())

    def flush(self) -> None:
        """Sends the attached tensors that are still pending."""
        if self._attached:
            self([])

    def __call__(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """Returns the sums of the tensors over all ranks."""
        bucketed = {id(tensor): self._bucketed.pop(id(tensor)) for tensor in tensors if id(tensor) in self._bucketed}
        for buckets in bucketed.values():
            buckets.finish()
            self.calls, self.bytes = self.calls + len(buckets.sent), self.bytes + buckets.gradient.nbytes
        sums = iter(self._summed([tensor for tensor in tensors if id(tensor) not in bucketed]))
        return [tensor if id(tensor) in bucketed else next(sums) for tensor in tensors]

    def _summed(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        attached, self._attached = self._attached, {}
        if not all(map(_is_reduced_alone, tensors)):
            attached |= self._always_attached
        message = [*tensors, *(read() for read in attached)]
        sums = all_sum(message, self._world_size)
        for deliver, total in zip(attached.values(), sums[len(tensors) :], strict=True):
            deliver(total)
        alone = sum(map(_is_reduced_alone, message))
        self.calls += alone + 1 if alone < len(message) else alone
        self.bytes += sum(tensor.nbytes for tensor in message)
        return sums[: len(tensors)]
