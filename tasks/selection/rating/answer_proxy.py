"""A convex stand-in for fine-tuning a language model: a linear adapter just before its output layer.

The adapter A moves a token's last hidden state h by u = Ah. If the embeddings of the wrong tokens were Gaussian under
the model's prediction, the log-odds m of the right token would become m + u·d - c‖u‖²/2, where d is its embedding less
their mean and c their variance. The proxy takes that form, so it never runs over the vocabulary. It is concave in A,
and the loss is thus convex. Both h and d are reduced to their leading principal components.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from .kind import Features

_STATE_RANK, _DIRECTION_RANK = 23, 32
_RIVAL_VARIANCE = 0.3  # c, in units of the mean square of d's coordinates
WEIGHT_DECAY = 0.1


def proxy_reference(sample: Features) -> dict[str, Tensor]:
    """Returns the maps to the proxy's coordinates. States are only half whitened, so minor axes are learnt slowly."""
    shares = F.normalize(sample["shares"].flatten(), p=1, dim=0)
    states, directions = (sample[name].flatten(0, 1) for name in ("states", "directions"))
    centre = shares @ states
    spread = (shares @ (states - centre).square()).sqrt() + 1e-6
    variances, axes = _components((states - centre) / spread, shares, _STATE_RANK)
    state_map = axes / spread[:, None] / (variances * variances[-1]) ** 0.25
    variances, axes = _components(directions, shares, _DIRECTION_RANK)
    return {"state_centre": centre, "state_map": state_map, "direction_map": axes / variances.mean().sqrt()}


def _components(points: Tensor, shares: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Returns the leading second moments in ascending order, and their axes, whose largest entries are positive."""
    moments, axes = (part[..., -rank:] for part in torch.linalg.eigh(points.T @ (shares[:, None] * points)))
    return moments.clamp_min(1e-12), axes * axes.gather(0, axes.abs().argmax(0, keepdim=True)).sign()


def proxy_rows(reference: dict[str, Tensor], features: Features) -> Features:
    """Returns the rows' tokens in the proxy's coordinates. A state's last coordinate is 1, for a bias."""
    return {
        "states": F.pad((features["states"] - reference["state_centre"]) @ reference["state_map"], (0, 1), value=1),
        "directions": features["directions"] @ reference["direction_map"],
        "margins": features["margins"],
        "shares": features["shares"],
    }


def proxy_losses(adapters: Tensor, rows: Features) -> Tensor:
    """Returns the losses (rows, adapters) under adapters that have the shape (state, adapters, direction)."""
    moves = (rows["states"] @ adapters.flatten(1)).unflatten(2, adapters.shape[1:])
    falls = (moves * torch.add(-rows["directions"][:, :, None], moves, alpha=_RIVAL_VARIANCE / 2)).sum(3)
    return (rows["shares"][..., None] * F.softplus(falls - rows["margins"][..., None])).sum(1)
