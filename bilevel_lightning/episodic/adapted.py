"""The plain module that `EpisodicModule.adapt` returns. Users pickle it, so its name and attributes must stay."""

from contextlib import nullcontext

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.precision import without_autocast
from ..runtime.copying import deep_copy
from ..runtime.forward import ModuleTraits
from ..runtime.kernels import INPUTS_IN_WEIGHTS_TYPE, Replacing
from .backbone import embed
from .episodes import scores_by_label
from .inputs import Inputs, append_row, map_inputs, takes_unpacked, tensors
from .methods.base import Adaptation


class Adapted(nn.Module):
    """A network that has adapted to one support set, and predicts what the `EpisodicModule` would.

    It shares no tensor with the module that it came from.

    Attributes:
        backbone: A copy of the backbone, with the adapted weights.
        head: The linear layer or the method on the backbone's features, or `None`.
        labels: The labels of the support, in ascending order.
        company: The support's inputs, if the backbone's outputs depend on the batch. Each query is then evaluated
            alone, in one batch with them.
    """

    flat, mixed_types, company = True, False, None  # defaults for pickles that lack these attributes

    def __init__(
        self,
        backbone: nn.Module,
        adaptation: Adaptation,
        labels: tuple[int, ...],
        example: Inputs,
        support: Inputs = None,
    ) -> None:
        super().__init__()
        self.backbone, self.labels, self.normalize = deep_copy(backbone), labels, adaptation.normalize
        self.spread, self.columns, self.head = takes_unpacked(backbone, example), adaptation.columns, adaptation.head
        self.flat = adaptation.flat
        self.company = support if support is None else map_inputs(Tensor.clone, support)
        self.mixed_types = ModuleTraits(backbone).mixed_types
        self.backbone.train()  # undoes merges and drops caches that were computed from the unadapted weights
        with torch.no_grad():
            for name, value in adaptation.weights.items():
                self.backbone.get_parameter(name).copy_(value)
        if (matrix := adaptation.matrix) is not None:
            self.head = nn.Linear(matrix.shape[0], matrix.shape[1], bias=False, device="meta")
            self.head.weight = nn.Parameter(matrix.mT.contiguous().clone())
            if adaptation.offset is not None:
                self.head.bias = nn.Parameter(adaptation.offset.clone())
        self.requires_grad_(False).eval()

    def forward(self, inputs: Inputs) -> Tensor:
        with Replacing(INPUTS_IN_WEIGHTS_TYPE) if self.mixed_types else nullcontext():
            outputs = self._embed(inputs)
        if self.head is not None:
            outputs = outputs.to(next(self.head.parameters()).dtype)
            with without_autocast(outputs.device):
                outputs = self.head(F.normalize(outputs, dim=-1) if self.normalize else outputs)
        return scores_by_label(outputs if self.columns is None else outputs[:, self.columns], self.labels)

    def _embed(self, inputs: Inputs) -> Tensor:
        if self.company is None:
            return embed(self.backbone, inputs, self.spread, self.flat)
        first = tensors(inputs)[0]
        support = map_inputs(lambda part: part.to(first.device), self.company)
        batches = (append_row(support, inputs, row) for row in range(len(first)))
        return torch.cat([embed(self.backbone, batch, self.spread, self.flat)[-1:] for batch in batches])
