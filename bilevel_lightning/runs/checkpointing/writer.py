"""Writes a run's checkpoints, in their order, while training goes on."""

import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist

from ...parallel.collectives import group_on_the_host
from ...parallel.sharding.checkpointing import save_pieces
from ...storage.checkpoint_format import CheckpointDict, CheckpointWriteError
from ...storage.files import atomic_write


class Order(NamedTuple):
    """
    Attributes:
        keep_as: Where the checkpoint goes that it replaces.
        frozen: The path and the content of the frozen weights. They are written first, unless they are there.
    """

    path: Path
    checkpoint: CheckpointDict
    keep_as: Path | None = None
    frozen: tuple[Path, CheckpointDict] | None = None


class Outcome(NamedTuple):
    error: str | None
    seconds: float


class Writer:
    """Under sharding every worker has one, and gives it the same orders. Otherwise only the first does."""

    def __init__(self, *, sharded: bool) -> None:
        self._sharded, self._thread = sharded, ThreadPoolExecutor(1, "checkpoints")
        self._group: dist.ProcessGroup | None = None
        self._pending: deque[Future[Outcome]] = deque()

    def submit(self, order: Order) -> None:
        """Nothing may change its tensors any more."""
        if self._sharded and self._group is None:  # the training's own is busy, and may not reach the host
            self._group = group_on_the_host()
        self._pending.append(self._thread.submit(self._carry_out, order))

    def is_idle(self) -> bool:
        return all(future.done() for future in self._pending)

    def outcomes(self) -> list[Outcome]:
        """Of all orders since the last call. It waits for them."""
        return [self._pending.popleft().result() for _ in range(len(self._pending))]

    def close(self) -> None:
        """What was ordered is still written, unless that needs workers which may be gone."""
        self._thread.shutdown(wait=not self._sharded, cancel_futures=self._sharded)

    def _carry_out(self, order: Order) -> Outcome:
        began = time.monotonic()
        try:
            if order.frozen is not None and not self._is_there(order.frozen[0]):
                self._write(*order.frozen)
                began = time.monotonic()  # no later save takes that time
            self._write(order.path, order.checkpoint, order.keep_as)
        except CheckpointWriteError as failure:
            return Outcome(failure.cause, time.monotonic() - began)
        return Outcome(None, time.monotonic() - began)

    def _is_there(self, path: Path) -> bool:
        """By the first worker, since a network's file system may show the others a late picture."""
        answer = [path.exists()]
        if self._sharded:
            dist.broadcast_object_list(answer, 0, self._group)
        return answer[0]

    def _write(self, path: Path, checkpoint: CheckpointDict, keep_as: Path | None = None) -> None:
        if self._sharded:
            save_pieces(checkpoint, path, keep_as, self._group)
            return
        try:
            with atomic_write(path, keep_as=keep_as, over_folder=True) as file:
                torch.save(checkpoint, file)
        except (OSError, RuntimeError) as error:  # torch wraps the OSError of a full disk
            raise CheckpointWriteError(path, str(error.__context__ or error)) from None
