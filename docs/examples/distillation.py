"""Distils 1,300 digits into ten images, on which a classifier learns almost as much."""

import lightning
import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import TensorDataset

import bilevel_lightning as bl


class Distillation(bl.BilevelModule):
    """x is one image for each class, and y is a classifier that sees only those."""

    def lower_loss(self, batch: list[torch.Tensor]) -> torch.Tensor:
        (classes,) = batch
        return F.cross_entropy(self.lower(self.upper[0][classes]), classes)

    def upper_loss(self, batch: list[torch.Tensor]) -> torch.Tensor:
        images, labels = batch
        return F.cross_entropy(self.lower(images), labels)


def new_classifier() -> nn.Linear:
    classifier = nn.Linear(64, 10, bias=False)
    nn.init.zeros_(classifier.weight)
    return classifier


def accuracy_after_training_on(ten_images: torch.Tensor) -> float:
    """Trains in a plain torch loop, to show that the images work without this library."""
    classifier = new_classifier()
    optimizer = torch.optim.SGD(classifier.parameters(), lr=1.0)
    for _ in range(10):
        optimizer.zero_grad()
        F.cross_entropy(classifier(ten_images), torch.arange(10)).backward()
        optimizer.step()
    return (classifier(images[1300:]).argmax(1) == labels[1300:]).float().mean().item()


lightning.seed_everything(0)
digits, order = load_digits(), torch.randperm(1797)
images, labels = torch.tensor(digits.data).float()[order] / 16, torch.tensor(digits.target)[order]
means = torch.stack([images[:1300][labels[:1300] == label].mean(0) for label in range(10)])

# The classifier gets ten steps and does not converge, so the derivative must go through those steps.
solver = bl.Unrolled(upper_lr=0.01, lower_lr=1.0, lower_steps=10, lower_mirror=bl.Euclidean(), restart=True)
model = Distillation(nn.ParameterList([means.clone()]), new_classifier(), solver)
data = bl.BilevelData(lower=TensorDataset(torch.arange(10)), upper=TensorDataset(images[:1300], labels[:1300]))
lightning.Trainer(max_steps=150, barebones=True).fit(model, data)

distilled = model.upper[0].detach()
before, after = accuracy_after_training_on(means), accuracy_after_training_on(distilled)
print(f"Test accuracy: {before:.1%} from the classes' means, and {after:.1%} from the distilled images.")

figure, rows = plt.subplots(2, figsize=(6, 1.9), layout="constrained")
for axes, ten_images, title in zip(rows, (means, distilled), ("The classes' means", "Distilled"), strict=True):
    axes.imshow(torch.cat([*ten_images.view(10, 8, 8)], dim=1), cmap="gray_r")
    axes.set(title=title, xticks=[], yticks=[])
figure.savefig("distillation.png")
