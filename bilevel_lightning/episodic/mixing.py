"""Whether a backbone's output for one input depends on the others, judged by how it behaves."""

from dataclasses import replace

import torch

from ..runtime.logging import remark
from .episodes import Episode
from .inputs import mapped, rows, shapes, tensors
from .network import Network

_ROWS = 6
_TOLERANCE = 1e-5


def with_queries_apart(network: Network, episode: Episode, step: int) -> Network:
    """`network`, told whether it mixes its inputs. The answer is kept for as long as the weights stay."""
    weights = [weight for weight in network.backbone.parameters() if not weight.is_inference()]
    # Sharded workers must all decide alike whether to make these passes.
    moment = id(network.backbone), step, 0 if network.sharded else sum(weight._version for weight in weights)
    known = network.batching.mixing
    if known is not None and known[0] == moment:
        return replace(network, mixes_inputs=known[1])
    support, query = episode.support_inputs, episode.query_inputs
    if shapes(support, 1) == shapes(query, 1):
        inputs = mapped(lambda first, second: torch.cat([first[: _ROWS // 2], second[-_ROWS // 2 :]]), support, query)
    else:
        inputs = rows(max(support, query, key=lambda part: len(tensors(part)[0])), slice(_ROWS))
    copies = mapped(lambda part: part[:1].expand_as(part).contiguous(), inputs)
    among_others, among_copies = (replace(network, flat=False)(batch, 0)[0] for batch in (inputs, copies))
    mixes = bool((among_others - among_copies).norm() > _tolerance(network) * among_others.norm())
    if mixes and not (known and known[1]):
        remark(
            "The backbone's output for one input depends on the others in its batch. So each query is evaluated "
            "alone beside the support, which is slow. `transductive` lets queries see each other."
        )
    if network.sharded or not all(map(torch.equal, tensors(inputs), tensors(copies))):
        network.batching.mixing = moment, mixes
    return replace(network, mixes_inputs=mixes)


def _tolerance(network: Network) -> float:
    """Above rounding, which may depend on the other rows where experts group them."""
    narrow = network.mixed or network.survey.mixed_types
    return 1000 * _TOLERANCE if narrow else _TOLERANCE
