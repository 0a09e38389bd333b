"""The methods on features on CIFAR-FS, with paired differences from ProtoNet on the same test episodes.

A frozen ResNet-18 embeds a part of each class once, and the features are projected on the training images' leading
singular vectors. Each method then trains its own parameters and a linear layer, which starts as the identity. All get
the same episodes, optimizer and grid of step sizes. `--only` takes the number of shots.
"""

import itertools
from functools import cache, partial

import lightning
import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

import bilevel_lightning as bl
import bilevel_tasks as tasks
from bilevel_lightning.runs.results.intervals import paired_difference
from bilevel_tasks.fewshot.episode_spec import EpisodeSampler, EpisodeSpec, StoredClass
from bilevel_tasks.fewshot.sampler import FixedInputSampler

from .common import TUNING_SEED, Options, bare_trainer, recorded, spread, table

MODEL, PIXELS, FEATURES = "timm/resnet18.a1_in1k", 96, 128
PER_CLASS = {"train": 60, "val": 40, "test": 60}
STEPS, TRAIN_WAYS, TRAIN_QUERIES = 100, 16, 4
EPISODES = {"val": 200, "test": 600}
STEP_SIZES = (1e-3, 4e-3, 1.6e-2)
SCALARS_STEP_SIZE = 0.05  # of the logarithms of the scales and the penalty, so that their starts hardly matter
METHODS = {
    "ProtoNet": partial(bl.ProtoNet, scale=10.0),
    "LogisticHead": partial(bl.LogisticHead, penalty=0.3, learn_penalty=True),
    "FEAT": tasks.FEAT,
    "MatchingNet": tasks.MatchingNet,
    "SimpleShot": tasks.SimpleShot,
}


@cache
def _features(options: Options) -> dict[str, Tensor]:
    """Each part's features, in the shape (classes, images, features)."""
    if not (path := options.output / "cifar-fs-features.pt").exists():
        data = tasks.CifarFS(str(options.data / "cifar100"))
        model = tasks.Pretrained(MODEL, train="none", size=PIXELS, crop=False).to(options.device)
        classes: dict[str, list[Tensor]] = {part: [] for part in PER_CLASS}
        data._locate()
        for name, images in data._decode():
            part = name.partition("/")[0]
            chosen = [Image.fromarray(image.transpose(1, 2, 0)) for image in itertools.islice(images, PER_CLASS[part])]
            classes[part].append(model.embed(chosen))
        torch.save({part: torch.stack(rows) for part, rows in classes.items()}, path)
    features = torch.load(path)
    rows = features["train"].flatten(0, 1)
    basis = torch.linalg.eigh(rows.T @ rows).eigenvectors[:, -FEATURES:]
    return {part: values @ basis for part, values in features.items()}


def _sampler(features: Tensor, spec: EpisodeSpec) -> FixedInputSampler:
    count, size, _ = features.shape
    classes = [StoredClass(str(index), index * size, size) for index in range(count)]
    return FixedInputSampler(EpisodeSampler([classes], spec), features.flatten(0, 1).__getitem__)


def _accuracies(options: Options, name: str, shots: int, step_size: float, seed: int, part: str) -> list[float]:
    """Trains one method, and gives the accuracy on each episode of the part's classes, in percent."""
    features = _features(options)
    lightning.seed_everything(seed, verbose=False)
    layer = nn.Linear(FEATURES, FEATURES)
    nn.init.eye_(layer.weight)
    nn.init.zeros_(layer.bias)
    solver = bl.AdaVSPAG(
        upper_lr=step_size,
        large_batch=1,
        period=1,
        mirror=bl.TorchOptimizer("Adam"),
        groups=[bl.Group("method.log_*", SCALARS_STEP_SIZE / step_size)],
        projection=bl.Projection(rank=3, probes=0),
        schedule=bl.Linear(warmup=10),
    )
    model = bl.EpisodicModule(layer, METHODS[name](), solver)
    data = bl.EpisodicData(
        _sampler(features["train"], EpisodeSpec(TRAIN_WAYS, shots, TRAIN_QUERIES)),
        test=_sampler(features[part], EpisodeSpec(5, shots, 15)),
        test_episodes=max(round(EPISODES[part] * min(options.scale, 1)), 2),
    )
    trainer = bare_trainer(options.device, max_steps=max(round(STEPS * options.scale), 1))
    trainer.fit(model, datamodule=data)
    trainer.test(model, datamodule=data, verbose=False)
    return [100 * episode.accuracy for _, episode in sorted(data.episode_logs["test"].gathered(1).items())]


def _tuned_and_tested(options: Options, name: str, shots: int) -> tuple[float, np.ndarray]:
    """The best step size on the validation classes, and with it the test accuracies by seed and episode."""

    def measured(step_size: float, seed: int, part: str) -> list[float]:
        measure = partial(_accuracies, options, name, shots, step_size, seed, part)
        return recorded(options, f"feature_methods {name} {shots} shots {step_size:g} {part} seed {seed}", measure)

    best = max(STEP_SIZES, key=lambda size: np.mean(measured(size, TUNING_SEED, "val")))
    return best, np.array([measured(best, seed, "test") for seed in range(options.seeds)])


def _difference(accuracies: np.ndarray, baseline: np.ndarray) -> str:
    mean, half_width = paired_difference(accuracies.tolist(), baseline.tolist())
    return f"{mean:+.2f} ± {half_width:.2f}"


def run(options: Options) -> str:
    rows = []
    for shots in (shots for shots in (1, 5) if all(word in f"{shots} shots" for word in options.only)):
        found = {name: _tuned_and_tested(options, name, shots) for name in METHODS}
        for name, (step_size, accuracies) in found.items():
            gaps = [_difference(accuracies, found[other][1]) if other != name else "" for other in list(METHODS)[:2]]
            rows.append([shots, name, f"{step_size:g}", spread(accuracies.mean(1).tolist()), *gaps])
    return table(["Shots", "Method", "Step size", "Accuracy (%)", "Minus ProtoNet", "Minus LogisticHead"], rows)
