"""A point whose last vector is this worker's pieces of the parameters, one after another."""

from collections.abc import Sequence

import torch
import torch.distributed as dist
from torch import Tensor
from torch.distributed.tensor import DTensor

from ..core.derivatives import collecting, leaves_of, nodes
from ..core.devices import is_accelerator
from ..parallel.collectives import StepReduce, all_sum
from ..parallel.sharding.local_shards import Layout, piece_of, rows, sum_over_shards
from ..parallel.sharding.network import Shards
from .variables import Groups, Variables


class ShardedVariables(Variables):
    """Loading a point and taking a gradient are collective calls here. `restore` is not."""

    def __init__(self, groups: Groups, shards: Shards) -> None:
        self._shards, mesh = shards, shards.mesh
        with torch.no_grad():
            pieces = [p.to_local() if isinstance(p, DTensor) else piece_of(p.reshape(-1), mesh) for p in groups[-1]]
            self._whole = {p: piece for p, piece in zip(groups[-1], pieces, strict=True) if not isinstance(p, DTensor)}
            self._first = [parameter.clone() for parameter in self._whole]
        super().__init__(groups, [*groups[:-1], pieces])
        self.spaces[-1] = Layout(groups[-1], mesh).space

    def _written(self, group: int) -> None:
        if self._whole and group == len(self.groups) - 1:
            parts = [parameter.new_zeros(parameter.numel()) for parameter in self._whole]
            for part, piece in zip(parts, self._whole.values(), strict=True):
                self._local_part(part).copy_(piece)
            for parameter, values in zip(self._whole, sum_over_shards(parts, self._shards.mesh), strict=True):
                parameter.copy_(values.view_as(parameter))

    def _local_part(self, flat: Tensor) -> Tensor:
        mine = rows(len(flat), self._shards.mesh)
        return flat[mine.start : mine.stop]

    @torch.no_grad()
    def restore(self) -> None:
        super().restore()
        self._shards.drop_gradient()
        for parameter, first in zip(self._whole, self._first, strict=True):
            parameter.copy_(first)

    def sum_early(self, total: Tensor, reduce: StepReduce) -> None:
        """FSDP's backward pass sums it anyway."""

    def add_gradient(self, loss: Tensor, totals: Sequence[Tensor | None], *, last: bool = True) -> bool:
        """The last total gets the sum over the workers."""
        targets = dict(zip(*self._targets(totals), strict=True))
        parts = {parameter: torch.zeros_like(parameter) for parameter in self._whole}
        leaves = [parameter for group in self.groups for parameter in group]
        # FSDP gives zeros for weights that a loss does not use, so only the graph can tell.
        upper = {parameter for group in self.groups[:-1] for parameter in group}
        reached = bool(leaves_of(nodes(loss.grad_fn)) - upper)
        late: list[tuple[int, Tensor]] = []

        def add(index: int, found: Tensor) -> None:
            if (total := parts.get(leaves[index], targets.get(leaves[index]))) is not None:
                total.add_(found.to_local() if isinstance(found, DTensor) else found)

        # On a GPU, FSDP hands gradients over on a stream of its own, and gathered weights' come on the main one.
        two_streams = is_accelerator(loss.device) and self._shards.gathered
        self._shards.expect_backward(last=last)
        with collecting(leaves, (lambda *found: late.append(found)) if two_streams else add):
            if loss.requires_grad:
                loss.backward()  # `autograd.grad` does not reach sharded parameters
        for found in late:
            add(*found)
        for parameter, total in zip(parts, all_sum(list(parts.values()), dist.get_world_size()), strict=True):
            targets[parameter].add_(self._local_part(total.reshape(-1)))
        return reached
