"""A cache of features for evaluation, so that each input is embedded once, and by one rank."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from ..core.errors import BilevelError
from ..engine.variables import Placement
from ..parallel.collectives import all_objects
from .backbone import Batching, Network, detect_input_mixing
from .episodes import Episode, IndexedSampler
from .inputs import map_inputs


@dataclass
class FeatureCache:
    """The features of all inputs that the episodes of one evaluation set use.

    Attributes:
        indices: The sampler's indices of those inputs, in ascending order.
        features: The features under the weights of the current evaluation.
    """

    sampler: IndexedSampler
    indices: Tensor
    features: "FeatureTable | None" = None

    def embed(self, network: Network, convert: Callable[[Tensor], Tensor], placement: Placement, step: int) -> None:
        """Fills the cache. It is a collective call, in which all ranks make equally many passes, as sharding needs."""
        batches, workers, embedded = list(self.sampler.batches(self.indices)), placement.workers, []
        probe = map_inputs(convert, self.sampler.inputs(batches[0][:6]))
        if detect_input_mixing(network, Episode(probe, self.indices, probe, self.indices), step).mixes_inputs:
            raise BilevelError(
                "The backbone's output for one input depends on the others in its batch, so an input has no features "
                "of its own. Give `sampler.__call__` in the place of the IndexedSampler."
            )
        with torch.no_grad():
            for start in range(0, len(batches), workers):
                position = start + placement.rank
                batch = batches[position] if position < len(batches) else batches[-1][:1]
                features = network(map_inputs(convert, self.sampler.inputs(batch)), 0)
                embedded += [(batch, features.cpu())] if position < len(batches) else []
        indices, parts = zip(*(pair for worker in all_objects(embedded, workers) for pair in worker), strict=True)
        self.features = FeatureTable(convert(self.indices), convert(torch.cat(parts)[torch.cat(indices).argsort()]))

    def as_network(self, network: Network) -> Network:
        """Returns `network` with a lookup in the cache as its backbone."""
        assert self.features is not None
        return replace(network, backbone=self.features, mixed=None, sharded=False, batching=Batching())


class FeatureTable(nn.Module):
    """A stand-in for the backbone, which maps indices to cached features."""

    def __init__(self, indices: Tensor, rows: Tensor) -> None:
        super().__init__()
        self.indices, self.rows = indices, rows

    def forward(self, indices: Tensor) -> Tensor:
        return self.rows[torch.searchsorted(self.indices, indices)]
