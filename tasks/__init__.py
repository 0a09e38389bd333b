"""Problems, backbones and data sets, built on the public names of `bilevel_lightning`."""

from .backbones import MLP, Conv4, ResNet12, Torchvision
from .cleaning import Cleaning, LinearSoftmax, SmallCNN
from .fewshot.cifar import FC100, CifarFS
from .fewshot.distortion import Distortion
from .fewshot.folders import ImageFolder, MiniImageNet
from .fewshot.glyphs import Glyphs
from .fewshot.images import ImageFormat
from .fewshot.omniglot import Omniglot
from .fewshot.predict import Classifier
from .idx import IdxData
from .sinusoid import Regression, Sinusoids
from .toy import NoData, Toy
from .weight_decay import WeightDecay

__all__ = [
    "FC100",
    "MLP",
    "CifarFS",
    "Classifier",
    "Cleaning",
    "Conv4",
    "Distortion",
    "Glyphs",
    "IdxData",
    "ImageFolder",
    "ImageFormat",
    "LinearSoftmax",
    "MiniImageNet",
    "NoData",
    "Omniglot",
    "Regression",
    "ResNet12",
    "Sinusoids",
    "SmallCNN",
    "Torchvision",
    "Toy",
    "WeightDecay",
]
