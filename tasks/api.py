"""The public names of `bilevel_tasks`."""

from .backbones import MLP, Conv4, ResNet12, Torchvision
from .fewshot.cifar import FC100, CifarFS
from .fewshot.datasets import DatasetEpisodes
from .fewshot.distortion import Distortion
from .fewshot.folders import ImageFolder
from .fewshot.glyphs import Glyphs
from .fewshot.methods.feat import FEAT
from .fewshot.methods.matching import MatchingNet
from .fewshot.methods.simpleshot import SimpleShot
from .fewshot.methods.transductive import TransductiveHead
from .fewshot.mini_imagenet import MiniImageNet
from .fewshot.omniglot import Omniglot
from .fewshot.texts import TextEpisodes
from .io.images import ImageFormat
from .labelling.classifier import Classifier
from .labelling.examples import Layout
from .labelling.labeller import Labeller
from .pretrained.backbone import Pretrained
from .pretrained.lora import Lora
from .selection.data import SelectionData
from .selection.module import Selection
from .selection.rating.data import RaterData
from .selection.rating.module import Rater
from .sinusoid import Regression, Sinusoids
from .supervised.class_weights import ClassWeights
from .supervised.cleaning import Cleaning, LinearSoftmax, SmallCNN
from .supervised.idx import IdxData
from .supervised.weight_decay import WeightDecay
from .text.data import TextSources
from .text.mixture import Mixture
from .text.transformer import ByteTransformer
from .toy import NoData, Toy

__all__ = [
    "FC100",
    "FEAT",
    "MLP",
    "ByteTransformer",
    "CifarFS",
    "ClassWeights",
    "Classifier",
    "Cleaning",
    "Conv4",
    "DatasetEpisodes",
    "Distortion",
    "Glyphs",
    "IdxData",
    "ImageFolder",
    "ImageFormat",
    "Labeller",
    "Layout",
    "LinearSoftmax",
    "Lora",
    "MatchingNet",
    "MiniImageNet",
    "Mixture",
    "NoData",
    "Omniglot",
    "Pretrained",
    "Rater",
    "RaterData",
    "Regression",
    "ResNet12",
    "Selection",
    "SelectionData",
    "SimpleShot",
    "Sinusoids",
    "SmallCNN",
    "TextEpisodes",
    "TextSources",
    "Torchvision",
    "Toy",
    "TransductiveHead",
    "WeightDecay",
]
