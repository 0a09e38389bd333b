"""The step's own all-reduce. DDP's reducer would average every backward pass, and only the parameters' gradients.

The sum of a long gradient over the workers, begun while the backward pass is still writing it.
"""

import bisect
import itertools
from collections.abc import Callable, Sequence
from typing import TypeVar

import torch.distributed as dist
from torch import Tensor

from ..core.vectors import flatten, unflatten

BUCKET_ELEMENTS = 2**22
_PACKED_ELEMENTS = 2**21  # above this, a call's latency is less than the cost of a copy

Value = TypeVar("Value")
Read = Callable[[], Tensor]
Deliver = Callable[[Tensor], object]


def is_collective_failure(error: BaseException) -> bool:
    """Gloo has no error type of its own, but names its source files."""
    return isinstance(error, dist.DistError) or (isinstance(error, RuntimeError) and "gloo/" in str(error))


def all_sum(tensors: Sequence[Tensor], workers: int, group: dist.ProcessGroup | None = None) -> list[Tensor]:
    """Sums tensors of one type over the workers, as one flat message. A large one is summed apart, in place."""
    sums = list(tensors)
    if workers == 1:
        return sums
    small = [index for index, tensor in enumerate(sums) if not _goes_apart(tensor)]
    for tensor in filter(_goes_apart, sums):
        dist.all_reduce(tensor, group=group)
    if small:
        flat = flatten([sums[index] for index in small])
        dist.all_reduce(flat, group=group)
        for index, found in zip(small, unflatten(flat, [sums[index].shape for index in small]), strict=True):
            sums[index] = found
    return sums


def all_objects(local: Value, workers: int, group: dist.ProcessGroup | None = None) -> list[Value]:
    """Every worker's, in their order."""
    found = [local] * workers
    if workers > 1:
        dist.all_gather_object(found, local, group)
    return found


def first_object(local: Value, workers: int) -> Value:
    """The first worker's. No worker holds more than that one copy."""
    found = [local]
    if workers > 1:
        dist.broadcast_object_list(found, 0)
    return found[0]


def group_on_the_host() -> dist.ProcessGroup:
    """A further group of all workers, whose calls wait neither for the device nor for the training's own."""
    group = dist.new_group(backend="gloo")
    assert isinstance(group, dist.ProcessGroup)
    return group


def _goes_apart(tensor: Tensor) -> bool:
    return tensor.numel() > _PACKED_ELEMENTS and tensor.is_contiguous()


class Buckets:
    """Sums a flat gradient in place, a run of whole parameters at a time.

    A backward pass reaches the last parameters first, so the buckets go from the end. Every worker sends them in that
    one order, whichever parameters its own pass has reached, and whether or not it had any sample.

    Args:
        gradient: The vector, which nothing else may change between the first `written` and `finish`.
        sizes: Of the parameters in it.
    """

    def __init__(self, gradient: Tensor, sizes: Sequence[int]) -> None:
        self.gradient = gradient
        self._offsets = [0, *itertools.accumulate(sizes)]
        self._cuts = [len(sizes)]  # each bucket's first parameter, from the end
        while stop := self._cuts[-1]:
            self._cuts.append(max(bisect.bisect_right(self._offsets, self._offsets[stop] - BUCKET_ELEMENTS) - 1, 0))
        self._unwritten = list(range(len(sizes)))
        self._written: set[int] = set()
        self.sent: list[dist.Work | None] = []

    def written(self, parameter: int) -> None:
        """Notes that this parameter's part is final, and sends the buckets that are complete by that."""
        self._written.add(parameter)
        while self._unwritten and self._unwritten[-1] in self._written:
            self._unwritten.pop()
        self._send_from(len(self._unwritten))

    def send_the_rest(self) -> None:
        """After the last pass, and before any other collective call."""
        self._send_from(0)

    def finish(self) -> None:
        """Waits for all. On a GPU only the stream waits."""
        self.send_the_rest()
        for work in filter(None, self.sent):
            work.wait()

    def _send_from(self, parameter: int) -> None:
        for stop, start in itertools.pairwise(self._cuts[len(self.sent) :]):
            if start >= parameter:
                self.sent.append(
                    dist.all_reduce(self.gradient[self._offsets[start] : self._offsets[stop]], async_op=True)
                )


class StepReduce:
    """One step's reductions. They also carry riders, which so cost no call of their own."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._riders: dict[Read, Deliver] = {}
        self._regulars: dict[Read, Deliver] = {}
        self._begun: dict[int, Buckets] = {}
        self.calls = 0
        self.bytes = 0

    def carry(self, read: Read, deliver: Deliver, *, always: bool = False) -> None:
        """The next call also sums what `read` then gives, and hands the sum to `deliver`.

        With `always`, so does every later call that has a message of small tensors anyway.
        """
        self._riders[read] = deliver
        if always:
            self._regulars[read] = deliver

    def begin(self, gradient: Tensor, sizes: Sequence[int]) -> Callable[[int], None] | None:
        """For a gradient that a later call will sum as the backward passes leave it, on every worker.

        Returns what the last pass calls with each parameter's number once it is written, if that is worth it.
        """
        if self._workers == 1 or not _goes_apart(gradient):
            return None
        for earlier in self._begun.values():
            earlier.send_the_rest()
        self._begun[id(gradient)] = buckets = Buckets(gradient, sizes)
        return buckets.written

    @property
    def has_begun(self) -> bool:
        """Whether anything has been sent."""
        return self.calls > 0 or any(buckets.sent for buckets in self._begun.values())

    def flush(self) -> None:
        """Sends the riders that still wait."""
        if self._riders:
            self([])

    def __call__(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        begun = {id(tensor): self._begun.pop(id(tensor)) for tensor in tensors if id(tensor) in self._begun}
        for buckets in begun.values():
            buckets.finish()
            self.calls, self.bytes = self.calls + len(buckets.sent), self.bytes + buckets.gradient.nbytes
        sums = iter(self._summed([tensor for tensor in tensors if id(tensor) not in begun]))
        return [tensor if id(tensor) in begun else next(sums) for tensor in tensors]

    def _summed(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        riders, self._riders = self._riders, {}
        if not all(map(_goes_apart, tensors)):
            riders |= self._regulars
        message = [*tensors, *(read() for read in riders)]
        sums = all_sum(message, self._workers)
        for deliver, found in zip(riders.values(), sums[len(tensors) :], strict=True):
            deliver(found)
        apart = sum(map(_goes_apart, message))
        self.calls += apart + 1 if apart < len(message) else apart
        self.bytes += sum(tensor.nbytes for tensor in message)
        return sums[: len(tensors)]
