"""What the tasks on IDX data share: a classifier as the lower network, judged on held-out samples."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

import bilevel_lightning as bl

from .idx import IdxData


class HeldOutClassifier(bl.BilevelModule):
    @property
    def data(self) -> IdxData:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, IdxData):
            raise bl.BilevelError(f"{type(self).__name__} reads IDX files. Give it `IdxData` as its data.")
        return data

    def setup(self, stage: str) -> None:
        images = self.data.sets["upper"][:2][0]
        training, like = self.lower.training, next(self.lower.parameters())
        try:
            with torch.no_grad():
                found: Any = self.lower.eval()(images.to(like.device, like.dtype)).shape[1]
        except RuntimeError as error:
            found = error
        self.lower.train(training)
        if not isinstance(found, int) or found < self.data.classes:
            raise bl.BilevelError(
                f"The network does not map images of the shape {tuple(images.shape[1:])} to {self.data.classes} "
                f"classes ({found}). Change its sizes under `model.network`."
            )

    def losses(self, images: Tensor, labels: Tensor) -> Tensor:
        return F.cross_entropy(self.lower(images), labels, reduction="none")

    def squared_weights(self) -> Tensor:
        first, *others = (weight.square().sum() for weight in self.lower.parameters())
        return sum(others, first)

    def upper_loss(self, batch: list[Tensor]) -> Tensor:
        images, labels = batch
        return F.cross_entropy(self.lower(images), labels)

    def metrics(self, batch: list[Tensor]) -> dict[str, Tensor]:
        images, labels = batch
        return {"accuracy": (self.lower(images).argmax(1) == labels).double().mean()}
