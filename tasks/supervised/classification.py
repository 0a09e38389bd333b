"""The base class of the tasks on IDX data."""

import torch
import torch.nn.functional as F
from torch import Tensor

import bilevel_lightning as bl

from .idx import IdxData


class HeldOutClassifier(bl.BilevelModule):
    """A problem whose lower network is a classifier, and whose upper loss is the held-out cross-entropy."""

    @property
    def data(self) -> IdxData:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, IdxData):
            raise bl.BilevelError(f"{type(self).__name__} reads IDX files. Give it `IdxData` as its data.")
        return data

    def setup(self, stage: str) -> None:
        """Raises unless the network maps the data's images to enough classes."""
        images = self.data.sets["upper"][:2][0]
        training, parameter = self.lower.training, next(self.lower.parameters())
        try:
            with torch.no_grad():
                outcome: int | RuntimeError = self.lower.eval()(images.to(parameter.device, parameter.dtype)).shape[1]
        except RuntimeError as error:
            outcome = error
        self.lower.train(training)
        if not isinstance(outcome, int) or outcome < self.data.classes:
            raise bl.BilevelError(
                f"The network does not map images of the shape {tuple(images.shape[1:])} to {self.data.classes} "
                f"classes ({outcome}). Change its sizes under `model.network`."
            )

    def losses(self, images: Tensor, labels: Tensor) -> Tensor:
        """Returns the cross-entropy of each sample."""
        return F.cross_entropy(self.lower(images), labels, reduction="none")

    def squared_weights(self) -> Tensor:
        """Returns ‖y‖², the sum of the classifier's squared parameters."""
        first, *others = (weight.square().sum() for weight in self.lower.parameters())
        return sum(others, first)

    def upper_loss(self, batch: list[Tensor]) -> Tensor:
        images, labels = batch
        return F.cross_entropy(self.lower(images), labels)

    def metrics(self, batch: list[Tensor]) -> dict[str, Tensor]:
        images, labels = batch
        return {"accuracy": (self.lower(images).argmax(1) == labels).double().mean()}
