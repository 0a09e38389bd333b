"""Where a step's variables live: whole on every worker, or in shards."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import torch

from ..core.devices import CPU
from ..parallel.sharding.network import Shards
from .sharded_variables import ShardedVariables
from .variables import Groups, Variables

Result = TypeVar("Result")


@dataclass(frozen=True)
class Placement:
    """One worker's place. Several workers sum over torch's default process group."""

    device: torch.device = CPU
    rank: int = 0
    workers: int = 1
    shards: Shards | None = None

    @property
    def sharded(self) -> bool:
        return self.shards is not None

    def variables(self, groups: Groups) -> Variables:
        return Variables(groups) if self.shards is None else ShardedVariables(groups, self.shards)

    def with_weights(self, call: Callable[[], Result]) -> Callable[[], Result]:
        """`call`, made able to read the network's weights wherever they are held."""
        return call if self.shards is None else partial(self.shards.run, call)
