"""Whether `tune` does harm: DINOv2 at 112 pixels, frozen and tuned, on sets where it is weak and where it is strong.

The rule of the interpolation was chosen on the first third of each EuroSAT class, and on other CIFAR-100 classes.
"""

import functools
import pickle
import random
import time
from pathlib import Path

import numpy as np
import torch
from PIL import Image

from bilevel_tasks import Labeller, Pretrained
from bilevel_tasks.pretrained.backbone import TRUNK

from .common import Options, cell, recorded, table

MODEL, SIZE = "facebook/dinov2-small", 112
CIFAR_SETS = {
    "Scenes": "bridge castle house road skyscraper cloud forest mountain plain sea",
    "Five things": "skyscraper cloud oak_tree motorcycle chimpanzee",
    "Five others": "bottle road pickup_truck hamster cockroach",
}
SHOTS, _QUERIES, _POOL = (5, 10, 20), 500, 100


@functools.cache
def _images(data: Path, name: str) -> list[list[Image.Image]]:
    """Returns 200 images of each class. The examples are drawn from the first 100, and the queries follow them."""
    if name == "EuroSAT":
        folders = sorted((data / "eurosat").iterdir())
        return [[Image.open(file).convert("RGB") for file in sorted(folder.iterdir())[100:]] for folder in folders]
    meta, train = (
        pickle.loads((data / "cifar100/cifar-100-python" / part).read_bytes(), encoding="latin1")
        for part in ("meta", "train")
    )
    pixels, labels = train["data"].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1), np.array(train["fine_labels"])
    classes = map(meta["fine_label_names"].index, CIFAR_SETS[name].split())
    return [[*map(Image.fromarray, pixels[labels == label][:200])] for label in classes]


@functools.cache
@torch.no_grad()
def _query_trunks(data: Path, name: str) -> list[torch.Tensor]:
    """Returns the frozen blocks' outputs for each class's queries, which all runs on one set share."""
    classes, backbone = _images(data, name), Pretrained(MODEL, blocks=4, size=SIZE).eval()
    queries = (images[_POOL : _POOL + _QUERIES // len(classes)] for images in classes)
    return [backbone.trunk(backbone.preprocess(images)) for images in queries]


def _measure(data: Path, name: str, shots: int, seed: int) -> dict[str, float]:
    draw, results = random.Random(seed), {}
    support = {str(label): draw.sample(images[:_POOL], shots) for label, images in enumerate(_images(data, name))}
    for key, build in (("frozen", Labeller.fit), ("tuned", functools.partial(Labeller.tune, seed=seed))):
        began = time.perf_counter()
        labeller = build(support, Pretrained(MODEL, blocks=4, size=SIZE), precision="32-true")
        results[f"{key} seconds"] = time.perf_counter() - began
        with torch.no_grad():
            if key == "frozen":
                features = _frozen_features(data, name)
            else:
                features = [labeller.backbone.eval()({TRUNK: trunk}) for trunk in _query_trunks(data, name)]
        correct = torch.cat([labeller.head(rows).argmax(1) == label for label, rows in enumerate(features)])
        results[key] = 100 * float(correct.float().mean())
    estimate = vars(labeller.estimate)
    return results | {"gain": results["tuned"] - results["frozen"], "estimate": estimate}


@functools.cache
def _frozen_features(data: Path, name: str) -> list[torch.Tensor]:
    backbone = Pretrained(MODEL, blocks=4, size=SIZE).eval()
    return [backbone({TRUNK: trunk}) for trunk in _query_trunks(data, name)]


def run(options: Options) -> str:
    rows = []
    for name in ("EuroSAT", *CIFAR_SETS):
        cells = []
        for shots in SHOTS:
            measure = functools.partial(_measure, options.data, name, shots)
            records = [
                recorded(options, f"harm {name} {shots}-shot seed {seed}", functools.partial(measure, seed))
                for seed in range(options.seeds)
            ]
            cells += [cell(records, "frozen").partition(" (")[0], cell(records, "gain")]
        rows.append([name, *cells])
    return table(["Accuracy (%)", *(word for shots in SHOTS for word in (f"Frozen, {shots} shots", "Gain"))], rows)
