"""The inputs of an evaluation's episodes, each embedded once, and by one worker."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from ..core.errors import BilevelError
from ..engine.variables import Placement
from ..parallel.collectives import all_objects
from .backbone import Batching, Network, with_queries_apart
from .episodes import Episode, IndexedSampler
from .inputs import mapped


@dataclass
class FeatureCache:
    """
    Attributes:
        indices: All that the episodes have, ascending.
        features: Of the present evaluation.
    """

    sampler: IndexedSampler
    indices: Tensor
    features: "Features | None" = None

    def embed(self, network: Network, convert: Callable[[Tensor], Tensor], placement: Placement, step: int) -> None:
        """A collective call. Every worker makes as many passes, as sharding needs."""
        batches, workers, found = list(self.sampler.batches(self.indices)), placement.workers, []
        probe = mapped(convert, self.sampler.inputs(batches[0][:6]))
        if with_queries_apart(network, Episode(probe, self.indices, probe, self.indices), step).mixes_inputs:
            raise BilevelError(
                "The backbone's output for one input depends on the others in its batch, so an input has no features "
                "of its own. Give `sampler.__call__` in the place of the IndexedSampler."
            )
        with torch.no_grad():
            for start in range(0, len(batches), workers):
                place = start + placement.rank
                batch = batches[place] if place < len(batches) else batches[-1][:1]
                features = network(mapped(convert, self.sampler.inputs(batch)), 0)
                found += [(batch, features.cpu())] if place < len(batches) else []
        numbers, parts = zip(*(pair for worker in all_objects(found, workers) for pair in worker), strict=True)
        self.features = Features(convert(self.indices), convert(torch.cat(parts)[torch.cat(numbers).argsort()]))

    def in_place_of(self, network: Network) -> Network:
        assert self.features is not None
        return replace(network, backbone=self.features, mixed=None, sharded=False, batching=Batching())


class Features(nn.Module):
    def __init__(self, indices: Tensor, rows: Tensor) -> None:
        super().__init__()
        self.indices, self.rows = indices, rows

    def forward(self, indices: Tensor) -> Tensor:
        return self.rows[torch.searchsorted(self.indices, indices)]
