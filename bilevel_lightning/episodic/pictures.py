"""A picture of one episode with its predictions."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from .episodes import Episode
from .inputs import Inputs

_MAX_CLASSES, _MAX_SHOTS, _MAX_QUERIES = 10, 3, 6
_MAX_NAME_LENGTH = 16
_RIGHT, _WRONG = "#0072B2", "#D55E00"


def draw_episode(episode: Episode, outputs: Tensor, names: Sequence[str]) -> Figure | None:
    """Returns a figure of classified images or of a regression in one variable, or `None` for other episodes."""
    inputs, targets = episode.support_inputs, episode.support_targets
    if not isinstance(inputs, Tensor):
        return None
    if targets.is_floating_point():
        return _curve(episode, outputs) if inputs[0].numel() == targets[0].numel() == 1 else None
    return _grid(episode, outputs, names) if are_images(inputs) else None


def are_images(inputs: Inputs) -> bool:
    return isinstance(inputs, Tensor) and inputs.ndim == 4 and inputs.shape[1] in (1, 3)


def as_pixels(image: Tensor) -> np.ndarray:
    """Returns an image as bytes with the channels last, stretched to the whole range since it may be standardised."""
    image = image.detach().float().cpu()
    image = (image - image.min()) / (image.max() - image.min()).clamp_min(1e-6)
    return (255 * image).round().byte().permute(1, 2, 0).squeeze(2).numpy()


def _curve(episode: Episode, outputs: Tensor) -> Figure:
    figure = Figure(figsize=(5, 3.2), layout="constrained")
    axes = figure.subplots()
    inputs, order = episode.query_inputs.flatten().sort()
    axes.plot(inputs, episode.query_targets.flatten()[order], color="0.6", label="truth")
    axes.plot(inputs, outputs.flatten()[order], color=_RIGHT, label="prediction")
    axes.plot(episode.support_inputs.flatten(), episode.support_targets.flatten(), "o", c=_WRONG, label="support")
    axes.set(xlabel="input", ylabel="target", title="One test episode")
    axes.legend(frameon=False)
    return figure


def _grid(episode: Episode, outputs: Tensor, names: Sequence[str]) -> Figure:
    names = [name if len(name) <= _MAX_NAME_LENGTH else f"…{name[1 - _MAX_NAME_LENGTH :]}" for name in names]
    classes = min(outputs.shape[1], _MAX_CLASSES)
    shots = min(int(episode.support_targets.bincount().max()), _MAX_SHOTS)
    queries = min(int(episode.query_targets.bincount().max()), _MAX_QUERIES)
    figure = Figure(figsize=(0.95 * (shots + queries) + 0.3, 1.2 * classes + 0.4), layout="constrained")
    grid = figure.subplots(classes, shots + queries, squeeze=False)
    figure.suptitle("One test episode: predicted class and probability", fontsize=10, wrap=True)
    for axes in grid.flat:
        axes.axis("off")
    for label, row in enumerate(grid):
        for axes, image in zip(row[:shots], episode.support_inputs[episode.support_targets == label], strict=False):
            _show(axes, image, f"{names[label]}\nsupport", "black")
        in_class = episode.query_targets == label
        for axes, image, scores in zip(row[shots:], episode.query_inputs[in_class], outputs[in_class], strict=False):
            probability, predicted = scores.softmax(0).max(0)
            correct = int(predicted) == label
            _show(
                axes,
                image,
                f"{names[int(predicted)]}\n{'' if correct else '✗ '}{probability:.0%}",
                _RIGHT if correct else _WRONG,
            )
    return figure


def _show(axes: Axes, image: Tensor, title: str, colour: str) -> None:
    axes.imshow(as_pixels(image), cmap="gray")
    axes.set_title(title, fontsize=7, color=colour, pad=2, parse_math=False)
