"""Backbones: networks that map a batch of inputs to one feature vector for each input."""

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
    """Four blocks that each halve the image, in the channels-last layout, in which convolutions are fastest."""

    def __init__(self, channels: int, blocks: list[nn.Module]) -> None:
        super().__init__()
        self.channels = channels
        self.blocks = nn.Sequential(*blocks)
        self.to(memory_format=torch.channels_last)

    @property
    def takes_episodes_as_one_batch(self) -> bool:
        """Returns whether episodes can share a batch, which is false for a subclass or with an unknown layer type."""
        return {type(layer) for layer in self.modules()} <= _FOLDABLE_LAYERS

    def forward(self, images: Tensor) -> Tensor:
        if images.ndim != 4 or images.shape[1] != self.channels or min(images.shape[2:]) < 16:
            raise bl.BilevelError(
                f"{type(self).__name__} takes images of {self.channels} channels and 16×16 pixels or more, and "
                f"got the shape {tuple(images.shape[1:])}. Match the backbone's `channels` to the data's."
            )
        # Only the strides tell the layout, and `contiguous` leaves those of a single channel unchanged, so the images
        # are cloned. The clone is permuted because `vmap` supports only the contiguous format.
        return self._features(images.movedim(1, 3).clone(memory_format=torch.contiguous_format).movedim(3, 1))

    def _features(self, images: Tensor) -> Tensor:
        return self.blocks(images)


class Conv4(_Convolutional):
    """The four-layer CNN of the few-shot literature. Choose it to train on small images from scratch, even on a CPU.

    It pools before the norm and the activation, which runs both on a quarter of the pixels. The last layer has no
    activation, because signed features suit heads that compare directions.

    Args:
        channels: The channels of the images: 1 for grey, and 3 for colour.
        width: The channels of each layer. More are slower, and usually a little better.
        norm: "group" normalises each image alone, which suits methods that adapt the whole network.
        round_up: Pools an odd last row and column too, so that 28×28 images end as 2×2, not 1×1.
        skip: Appends the third layer's outputs to the features. They are less specific to the training classes.

    Examples:
        >>> tasks.Conv4()(torch.rand(5, 1, 28, 28)).shape
        torch.Size([5, 64])
    """

    skip = False  # The default for networks that were pickled without this attribute.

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
    """The usual large backbone of few-shot benchmarks. Choose it to train from scratch on a GPU.

    It has four residual blocks of three convolutions, and ends with global average pooling.

    Args:
        channels: The channels of the images: 1 for grey, and 3 for colour.
        widths: The channels of the four blocks. The last is the number of features.
        norm: "group" normalises each image alone, which suits methods that adapt the whole network.

    Examples:
        >>> tasks.ResNet12()(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 640])
    """

    def __init__(
        self, channels: int = 3, widths: tuple[int, int, int, int] = (64, 160, 320, 640), norm: Norm = "batch"
    ) -> None:
        blocks = [_Residual(inputs, outputs, norm) for inputs, outputs in itertools.pairwise((channels, *widths))]
        super().__init__(channels, [*blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten()])


_FOLDABLE_LAYERS = {Conv4, ResNet12, _Residual, nn.Sequential, nn.Conv2d, nn.BatchNorm2d, nn.GroupNorm, nn.Flatten}
_FOLDABLE_LAYERS |= {nn.MaxPool2d, nn.AdaptiveAvgPool2d, nn.ReLU, nn.LeakyReLU}


class Torchvision(nn.Module):
    """A torchvision classifier without its last linear layer, for use as a backbone.

    Choose it for an architecture that you train from scratch or have weights for: the model's own state dict loads into
    it. For a model from a hub, `Pretrained` also brings the right preprocessing.

    Args:
        name: The architecture, as `torchvision.models.list_models()` names it.
        options: The arguments of its builder. `weights: DEFAULT` downloads pretrained weights wherever the backbone is
            built, so also in `predict`. The module's `backbone_weights` is read only in training.

    Examples:
        >>> tasks.Torchvision("resnet18")(torch.rand(2, 3, 32, 32)).shape
        torch.Size([2, 512])
    """

    def __init__(self, name: str = "resnet18", options: dict[str, Any] | None = None) -> None:
        from torchvision import models  # It is slow to import, and the other backbones do not need it.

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
        return outputs[0] if isinstance(outputs, tuple) else outputs  # The other outputs are auxiliary heads.


class MLP(nn.Sequential):
    """A multilayer perceptron on flattened inputs, for small problems and for use in configs.

    Args:
        sizes: The width of the input, of each hidden layer and of the output.
        activation: The function between each two layers.

    Examples:
        >>> tasks.MLP([784, 32, 10])(torch.rand(5, 28, 28)).shape
        torch.Size([5, 10])
    """

    def __init__(self, sizes: list[int], activation: Literal["relu", "tanh"] = "relu") -> None:
        layers: list[nn.Module] = [nn.Flatten()]
        for inputs, outputs in itertools.pairwise(sizes):
            layers += [nn.Linear(inputs, outputs), nn.ReLU() if activation == "relu" else nn.Tanh()]
        super().__init__(*layers[:-1])
