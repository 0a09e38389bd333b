"""Data hyper-cleaning: a weight for each training sample, learnt from a small trusted set."""

from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import bilevel_lightning as bl

from .classification import HeldOutClassifier

_SUSPECTS_GRID = 4, 10


class LinearSoftmax(nn.Module):
    """A linear classifier with no bias that starts at 0, as the cleaning benchmark prescribes it.

    Args:
        pixels: The number of values in an image.
        classes: The number of labels.

    Examples:
        >>> tasks.LinearSoftmax()(torch.rand(5, 784)).shape
        torch.Size([5, 10])
    """

    def __init__(self, pixels: int = 784, classes: int = 10) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(classes, pixels))

    def forward(self, images: Tensor) -> Tensor:
        return F.linear(images.flatten(1), self.weight)


class SmallCNN(nn.Sequential):
    """A classifier of two strided convolutions and a linear layer. Choose it as a small nonconvex lower network.

    Its activations are smooth, so its Hessian describes the loss in a neighbourhood of the weights.

    Args:
        side: The height and width of the grey images.
        classes: The number of labels.
        width: The channels of the first convolution. More are slower.

    Examples:
        >>> tasks.SmallCNN()(torch.rand(5, 1, 28, 28)).shape
        torch.Size([5, 10])
    """

    def __init__(self, side: int = 28, classes: int = 10, width: int = 8) -> None:
        super().__init__(
            nn.Conv2d(1, width, 5, stride=2, padding=2),
            nn.Tanh(),
            nn.Conv2d(width, 2 * width, 5, stride=2, padding=2),
            nn.Tanh(),
            nn.Flatten(),
            nn.Linear(2 * width * ((side + 3) // 4) ** 2, classes),
        )


class Cleaning(HeldOutClassifier):
    """Learns a weight for each training sample from a trusted set, and so finds the wrong labels.

    The lower loss is mean(σ(xᵢ)·cross-entropyᵢ) + penalty·‖y‖², and xᵢ < 0 marks label i as wrong.

    Args:
        network: The classifier. The default is `LinearSoftmax()`.
        solver: The solver. The default is `AdaVSPAG()`, and the task's config has tuned values.
        samples: The number of lower samples, which must equal the data's `lower_size`.
        penalty: The strength of the penalty on the classifier's weights. A smaller one lets it fit more, and is slower.
        start: The initial value of every xᵢ. Below 0, every sample starts with a low weight and marked as wrong.

    Examples:
        >>> data = tasks.IdxData("data/mnist", lower_size=200, upper_size=100, noise=0.5)
        >>> model = tasks.Cleaning(samples=200)
        >>> lightning.Trainer(max_steps=2, barebones=True).fit(model, data)
        >>> next(model.upper.parameters()).shape
        torch.Size([200])
    """

    output_names = ("weights.csv", "suspects.png")

    def __init__(
        self,
        network: nn.Module | None = None,
        solver: bl.Solver | None = None,
        samples: int = 20_000,
        penalty: float = 0.2,
        start: float = -2.0,
    ) -> None:
        with bl.Checks(self) as check:
            check.count(samples=samples)
            check.non_negative(penalty=penalty)
        logits = nn.ParameterDict({"logits": torch.full((samples,), float(start))})
        super().__init__(logits, network or LinearSoftmax(), solver)
        self.penalty = penalty

    def setup(self, stage: str) -> None:
        super().setup(stage)
        if len(self.upper.logits) != self.data.lower_size:
            raise bl.BilevelError(
                f"`model.samples` is {len(self.upper.logits)} and `data.lower_size` is {self.data.lower_size}. "
                "Give both the same number."
            )

    def lower_loss(self, batch: list[Tensor]) -> Tensor:
        images, labels, positions = batch
        losses, squares = self.losses(images, labels), self.squared_weights()
        return (self.upper.logits.gather(0, positions).sigmoid() * losses).mean() + self.penalty * squares

    def on_validation_epoch_end(self) -> None:
        flagged, wrong = self.upper.logits.detach().cpu() < 0, self.data.labels != self.data.file_labels
        metrics = {"cleaning/flagged_share": int(flagged.sum()) / len(flagged)}
        if wrong.any():  # Only the labels that the benchmark corrupted are known to be wrong.
            metrics["cleaning/f1"] = 2 * int((flagged & wrong).sum()) / int(flagged.sum() + wrong.sum())
        self.report(metrics)

    def save_outputs(self, folder: Path) -> list[Path]:
        from matplotlib.figure import Figure  # It is slow to import.

        data, logits = self.data, self.upper.logits.detach().cpu()
        order = logits.argsort(stable=True)
        columns = {
            "row": data.rows,
            "label": data.labels,
            "label_in_file": data.file_labels,
            "weight": logits.sigmoid(),
            "flagged": (logits < 0).int(),
        }
        rows = zip(*(column[order].tolist() for column in columns.values()), strict=True)
        bl.write_csv(folder / "weights.csv", [list(columns), *rows])
        figure = Figure(figsize=(9, 4.6), layout="constrained")
        figure.suptitle("The most suspect samples, with the labels they were given", fontsize=11)
        for axes, index in zip(figure.subplots(*_SUSPECTS_GRID).flat, order.tolist(), strict=False):
            axes.imshow(data.pixels[index, 0].numpy(), cmap="gray_r")
            axes.set_title(f"{data.labels[index]}?", fontsize=10, pad=2)
            axes.axis("off")
        with bl.atomic_write(folder / "suspects.png") as file:
            figure.savefig(file, format="png", dpi=150)
        return [folder / "weights.csv", folder / "suspects.png"]
