"""FEAT (Ye, Hu, Zhan and Sha, "Few-Shot Learning via Embedding Adaptation with Set-to-Set Functions", 2020)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import bilevel_lightning as bl


class FEAT(bl.FeatureMethod):
    """A method that adapts the class means to each other by self-attention, and takes the nearest by the cosine.

    Unlike the paper's, it standardises the features and starts with an attention that changes nothing.

    Args:
        scale: The initial value of the learnt factor on the cosines. A larger one makes the probabilities sharper.
        dropout: The share of the attention's outputs that training drops. Raise it if there are few classes.
        contrast: The weight of the term that pulls each class's adapted examples to their own mean.

    Examples:
        >>> model = bl.EpisodicModule(nn.Identity(), tasks.FEAT())
        >>> model(torch.eye(3), torch.arange(3), torch.tensor([[0.2, 2.5, 0.1]])).argmax(1)
        tensor([1])
    """

    regresses = False

    def __init__(self, scale: float = 10.0, dropout: float = 0.5, contrast: float = 0.1) -> None:
        super().__init__()
        with bl.Checks(self) as check:
            check.positive(scale=scale)
            check.fraction(dropout=dropout)
            check.non_negative(contrast=contrast)
        self.log_scale = nn.Parameter(torch.tensor(math.log(scale)))
        self.dropout, self.contrast = nn.Dropout(dropout), contrast

    def build(self, features: int) -> None:
        self.attention, self.norm = nn.MultiheadAttention(features, 1, dropout=0.1), nn.LayerNorm(features)
        nn.init.zeros_(self.attention.out_proj.weight)

    def prepared(self, features: Tensor) -> Tensor:
        return F.layer_norm(features, features.shape[-1:])

    def adapted(self, rows: Tensor, hidden: Tensor | None = None) -> Tensor:
        return self.norm(rows + self.dropout(self.attention(rows, rows, rows, attn_mask=hidden)[0]))

    def cosines(self, rows: Tensor, centres: Tensor) -> Tensor:
        return self.log_scale.exp() * F.normalize(rows) @ F.normalize(centres).T

    def logits(self, support: Tensor, targets: Tensor, query: Tensor) -> Tensor:
        return self.cosines(query, self.adapted(self.class_means(support, targets)))

    def auxiliary_loss(self, support: Tensor, targets: Tensor, query: Tensor, query_targets: Tensor) -> Tensor:
        classes = torch.cat([targets, query_targets])
        rows = self.adapted(torch.cat([support, query]), hidden=classes @ classes.T == 0)
        return self.contrast * F.cross_entropy(self.cosines(rows, self.class_means(rows, classes)), classes)
