"""Networks that map a batch of inputs to one row of features for each."""

import itertools
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor, nn

import bilevel_lightning as bl

Norm = Literal["batch", "group"]


def _norm(kind: Norm, channels: int) -> nn.Module:
    return nn.BatchNorm2d(channels) if kind == "batch" else nn.GroupNorm(1, channels)


class _Convolutional(nn.Module):
    """Four blocks that each halve the image, in the channels-last layout that convolutions are fastest in."""

    def __init__(self, channels: int, blocks: list[nn.Module]) -> None:
        super().__init__()
        self.channels = channels
        self.blocks = nn.Sequential(*blocks)
        self.to(memory_format=torch.channels_last)

    def forward(self, images: Tensor) -> Tensor:
        if images.ndim != 4 or images.shape[1] != self.channels or min(images.shape[2:]) < 16:
            raise bl.BilevelError(
                f"{type(self).__name__} takes images of {self.channels} channels and 16×16 pixels or more, and "
                f"got the shape {tuple(images.shape[1:])}. Match the backbone's `channels` to the data's."
            )
        # Strides alone tell the layout, and `contiguous` leaves those of a single channel as they are.
        # `vmap` takes no other format than this.
        return self._features(images.movedim(1, 3).clone(memory_format=torch.contiguous_format).movedim(3, 1))

    def _features(self, images: Tensor) -> Tensor:
        return self.blocks(images)


class Conv4(_Convolutional):
    """The four-layer CNN of the few-shot literature, with pooling before the norm and the activation.

    That order runs both on a quarter of the pixels. The last layer has no activation, because signed
    features suit heads that compare directions.

    Args:
        channels: Of the images.
        width: Channels of each layer.
        norm: "group" normalises each image alone, which suits methods that adapt the whole network.
        round_up: Pools an odd last row and column too, so that 28×28 images end as 2×2, not 1×1.
        skip: Appends the third layer's outputs to the features. They are less bound to the training classes.
    """

    skip = False  # for networks that were pickled without it

    def __init__(
        self, channels: int = 1, width: int = 64, norm: Norm = "batch", round_up: bool = False, skip: bool = False
    ) -> None:
        blocks: list[nn.Module] = []
        for inputs in (channels, width, width, width):
            convolution = nn.Conv2d(inputs, width, 3, padding=1, bias=False)
            blocks += [convolution, nn.MaxPool2d(2, ceil_mode=round_up), _norm(norm, width), nn.ReLU(inplace=True)]
        super().__init__(channels, [*blocks[:-1], nn.Flatten()])
        self.skip = skip

    def _features(self, images: Tensor) -> Tensor:
        if not self.skip:
            return self.blocks(images)
        for index, layer in enumerate(self.blocks):
            if index == 12:
                third = images
            images = layer(images)
        return torch.cat([images, third.flatten(1)], 1)


class _Residual(nn.Module):
    def __init__(self, inputs: int, outputs: int, norm: Norm) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for channels in (inputs, outputs, outputs):
            convolution = nn.Conv2d(channels, outputs, 3, padding=1, bias=False)
            layers += [convolution, _norm(norm, outputs), nn.LeakyReLU(0.1)]
        self.body = nn.Sequential(*layers[:-1])
        self.shortcut = nn.Sequential(nn.Conv2d(inputs, outputs, 1, bias=False), _norm(norm, outputs))

    def forward(self, images: Tensor) -> Tensor:
        return F.leaky_relu(F.max_pool2d(self.body(images) + self.shortcut(images), 2), 0.1)


class ResNet12(_Convolutional):
    """Four residual blocks of three convolutions, and an average over positions.

    Args:
        channels: Of the images.
        widths: Channels of the four blocks.
        norm: As in `Conv4`.
    """

    def __init__(
        self, channels: int = 3, widths: tuple[int, int, int, int] = (64, 160, 320, 640), norm: Norm = "batch"
    ) -> None:
        blocks = [_Residual(inputs, outputs, norm) for inputs, outputs in itertools.pairwise((channels, *widths))]
        super().__init__(channels, [*blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten()])


class Torchvision(nn.Module):
    """A torchvision classifier without its last linear layer. The model's own state dict loads into it.

    Args:
        name: As in `torchvision.models.list_models()`.
        options: For the model's builder. `weights: DEFAULT` downloads pretrained weights wherever the
            backbone is built, so also in `predict`. `backbone_weights` is read in training alone.
    """

    def __init__(self, name: str = "resnet18", options: dict[str, Any] | None = None) -> None:
        from torchvision import models  # slow to import, and the other backbones do without

        super().__init__()
        if name not in models.list_models(models):
            raise bl.BilevelError(
                f"torchvision has no classifier {name!r}. Choose from `torchvision.models.list_models()`."
            )
        self.model = models.get_model(name, **(options or {}))
        linear = [path for path, child in self.model.named_modules() if isinstance(child, nn.Linear)]
        if linear:
            self.model.set_submodule(linear[-1], nn.Identity())

    def forward(self, images: Tensor) -> Tensor:
        outputs = self.model(images.expand(-1, 3, -1, -1))
        return outputs[0] if isinstance(outputs, tuple) else outputs  # the rest are auxiliary heads


class MLP(nn.Sequential):
    """Linear layers of the given sizes on flattened inputs, with an activation between each two."""

    def __init__(self, sizes: list[int], activation: Literal["relu", "tanh"] = "relu") -> None:
        layers: list[nn.Module] = [nn.Flatten()]
        for inputs, outputs in itertools.pairwise(sizes):
            layers += [nn.Linear(inputs, outputs), nn.ReLU() if activation == "relu" else nn.Tanh()]
        super().__init__(*layers[:-1])
