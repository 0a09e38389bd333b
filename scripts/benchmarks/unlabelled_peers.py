"""Two published ways to learn from unlabelled rows. Each maps the support and the rows to the rows' scores."""

import torch
import torch.nn.functional as F
from torch import Tensor

from bilevel_tasks.labelling.folds import LabelledFeatures


def _centred(support: LabelledFeatures, rows: Tensor) -> Tensor:
    """Returns the examples and then the rows, centred on the examples as ours are."""
    return F.normalize(torch.cat([support.features, rows]) - support.features.mean(0))


def label_propagation(support: LabelledFeatures, rows: Tensor, neighbours: int, alpha: float, power: float) -> Tensor:
    """Zhou et al. (2004), on the graph of Iscen et al. (2019). A row that no label reaches takes the nearest mean."""
    points, count = _centred(support, rows), len(support.targets)
    cosines, indices = (points @ points.T).fill_diagonal_(0).topk(neighbours)
    graph = torch.zeros(len(points), len(points)).scatter_(1, indices, cosines.relu() ** power)
    graph = graph + graph.T
    roots = graph.sum(1).clamp(min=1e-12).rsqrt()
    graph = (roots[:, None] * graph * roots).to_sparse_csr()
    scores = known = F.pad(F.one_hot(support.targets).float(), (0, 0, 0, len(rows)))
    for _ in range(50):
        scores = alpha * (graph @ scores) + (1 - alpha) * known
    return scores[count:] + 1e-12 * points[count:] @ F.normalize(known.T @ points).T


def alpha_tim(support: LabelledFeatures, rows: Tensor, alpha: float, temperature: float, lr: float) -> Tensor:
    """Veilleux et al. (2021), with Tsallis entropies in both terms of the mutual information, and 60 steps of Adam."""
    points, count, one_hot = _centred(support, rows), len(support.targets), F.one_hot(support.targets).float()
    means = (one_hot.T @ points[:count] / one_hot.sum(0)[:, None]).requires_grad_()
    optimizer = torch.optim.Adam([means], lr, eps=1e-20)  # With many classes, the marginal's powers are tiny.
    for _ in range(60):
        logits = temperature * (points @ means.T - means.square().sum(1) / 2)
        probabilities = logits[count:].softmax(1).clamp(min=1e-4)  # denormal powers are slow
        fit = 1 - logits[:count].softmax(1).gather(1, support.targets[:, None]).pow(alpha - 1).mean()
        information = probabilities.pow(alpha).sum(1).mean() - probabilities.mean(0).pow(alpha).sum()
        optimizer.zero_grad()
        ((fit - information) / (alpha - 1)).backward()
        optimizer.step()
    return logits[count:].detach()
