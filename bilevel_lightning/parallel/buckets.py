"""The sum of a long gradient over the workers, begun while the backward pass is still writing it."""

import bisect
import itertools
from collections.abc import Sequence

import torch.distributed as dist
from torch import Tensor

BUCKET_ELEMENTS = 2**22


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
