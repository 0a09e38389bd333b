"""One weight for each class: a smooth problem with few upper variables, on which variance reduction pays off."""

import torch
from torch import Tensor, nn

import bilevel_lightning as bl

from .classification import HeldOutClassifier
from .cleaning import LinearSoftmax


class ClassWeights(HeldOutClassifier):
    """A benchmark that learns one weight for each label, and whose exact answer is known.

    Choose it to measure how accurate a solver is. Its losses are

        g = mean(2σ(x_label)·cross-entropy) + penalty·‖y‖²,     f = cross-entropy + upper_penalty·‖x‖²

    Args:
        network: The classifier. The default is linear, on 14×14 pixels.
        solver: The solver. The default is `AdaVSPAG()`, and the task's config has tuned values.
        classes: The number of labels.
        penalty: The strength of the penalty on the classifier's weights. A larger one makes the problem easier.
        upper_penalty: The strength of the penalty on x. A larger one keeps the labels' weights closer to 1.

    Examples:
        >>> data = tasks.IdxData("data/mnist", lower_size=200, upper_size=100, moved=0.5, pool=2)
        >>> model = tasks.ClassWeights()
        >>> lightning.Trainer(max_steps=2, barebones=True).fit(model, data)
        >>> next(model.upper.parameters()).shape
        torch.Size([10])
    """

    def __init__(
        self,
        network: nn.Module | None = None,
        solver: bl.Solver | None = None,
        classes: int = 10,
        penalty: float = 0.25,
        upper_penalty: float = 0.01,
    ) -> None:
        with bl.Checks(self) as check:
            check.count(least=2, classes=classes)
            check.non_negative(penalty=penalty, upper_penalty=upper_penalty)
        logits = nn.ParameterDict({"logits": torch.zeros(classes)})
        super().__init__(logits, network or LinearSoftmax(196, classes), solver)
        self.penalty, self.upper_penalty = penalty, upper_penalty

    def setup(self, stage: str) -> None:
        if len(self.upper.logits) < self.data.classes:
            raise bl.BilevelError(f"The data has {self.data.classes} classes. Set `model.classes` to that.")
        super().setup(stage)

    def lower_loss(self, batch: list[Tensor]) -> Tensor:
        images, labels, _ = batch
        weights = 2 * self.upper.logits.sigmoid().gather(0, labels)
        return (weights * self.losses(images, labels)).mean() + self.penalty * self.squared_weights()

    def upper_loss(self, batch: list[Tensor]) -> Tensor:
        return super().upper_loss(batch) + self.upper_penalty * self.upper.logits.square().sum()

    def on_validation_epoch_end(self) -> None:
        weights = 2 * self.upper.logits.detach().sigmoid()
        self.report({f"weights/{label}": weight for label, weight in enumerate(weights.tolist())})
