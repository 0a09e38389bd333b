"""The `augment` transforms of the image data modules."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from support.files import write_classes
from support.problems import trainer
from torch import nn
from torchvision import transforms
from torchvision.transforms import v2

import bilevel_lightning as bl
from bilevel_tasks import Classifier, ImageFolder, ImageFormat

MEAN, STD = (0.4, 0.5, 0.6), (0.2, 0.25, 0.5)


@pytest.fixture(autouse=True)
def _images(_isolated):
    write_classes(Path("images"), [str(number) for number in range(10)])


def opened(augment=None, **image):
    settings = {"ways": 2, "queries": 1, "val_episodes": 2, "cache_dir": "cache"}
    data = ImageFolder(root="images", image=ImageFormat(8, **image), augment=augment, **settings)
    data.setup("fit")
    return data


def images(data, part):
    return torch.cat(data.samplers[part](np.random.default_rng(0))[::2])


def normalised(pixels):
    return (pixels - torch.tensor(MEAN)[:, None, None]) / torch.tensor(STD)[:, None, None]


@pytest.mark.parametrize("image", [{}, {"mean": MEAN, "std": STD}])
@pytest.mark.parametrize(
    "augment",
    [
        [v2.RandomHorizontalFlip(1), v2.Normalize(MEAN, STD)],
        v2.Compose([v2.Normalize(MEAN, STD), v2.RandomHorizontalFlip(1)]),
        [nn.Sequential(v2.RandomHorizontalFlip(1), v2.Normalize(MEAN, [1]), v2.Normalize([0], STD))],
        transforms.Compose(
            [transforms.RandomHorizontalFlip(1), transforms.ToTensor(), transforms.Normalize(MEAN, STD)]
        ),
    ],
)
def test_a_normalize_scales_every_part_once(augment, image):
    data, plain = opened(augment, **image), opened()
    torch.testing.assert_close(images(data, "train"), normalised(images(plain, "train").flip(-1)))
    for part in ("val", "test"):
        torch.testing.assert_close(images(data, part), normalised(images(plain, part)))
    stored = ImageFormat.stored(data.state_dict()["image_format"])
    assert (stored.mean, stored.std) == (MEAN, STD)


def test_a_step_after_a_normalize_sees_its_scale():
    erased = images(opened([v2.Normalize(MEAN, STD), v2.RandomErasing(1, (0.2, 0.3), (1, 1))]), "train")
    assert (erased.abs().amax(1) < 1e-6).float().mean() > 0.15


def test_another_scale_and_a_failing_transform_are_reported():
    with pytest.warns(UserWarning, match="`Normalize` in `augment` takes the place"):
        data = opened(v2.Normalize(MEAN, STD), mean=(0.5,))
    torch.testing.assert_close(images(data, "val"), normalised(images(opened(), "val")))
    with pytest.warns(UserWarning, match="maps the value 0 to -1, so training has another scale"):
        opened(lambda image: 2 * image - 1)
    with pytest.raises(bl.BilevelError, match=r"map a tensor in .* to a tensor"):
        opened(v2.ToPILImage())


def test_a_stored_run_keeps_its_scales():
    def module():
        return bl.EpisodicModule(nn.Sequential(nn.Flatten(), nn.Linear(192, 2)))

    (fitter := trainer()).fit(module(), opened())
    fitter.save_checkpoint("run.ckpt")
    checkpoint = torch.load("run.ckpt", weights_only=False)
    del checkpoint["ImageFolder"]["augmentation"]
    torch.save(checkpoint, "run.ckpt")
    for steps in (2, 3):
        with pytest.warns(UserWarning, match="applies to the training images alone"):
            (fitter := trainer(steps)).fit(module(), data := opened([v2.Normalize(MEAN, STD)]), ckpt_path="run.ckpt")
        fitter.save_checkpoint("run.ckpt")
        assert torch.equal(images(data, "train"), normalised(images(opened(), "train")))
        assert torch.equal(images(data, "val"), images(opened(), "val"))


@pytest.mark.slow
@pytest.mark.parametrize("composed", [False, True])
@pytest.mark.filterwarnings("ignore:The `Normalize` in `augment` takes the place")
def test_a_configs_normalize_reaches_predict(composed, cli):
    augment = [{"class_path": "torchvision.transforms.v2.Normalize", "init_args": {"mean": MEAN, "std": STD}}]
    if composed:
        augment = {"class_path": "torchvision.transforms.v2.Compose", "init_args": {"transforms": augment}}
    data = {"root": "images", "image.size": 16, "ways": 2, "queries": 1, "val_episodes": 2, "test_episodes": 2}
    flags = [f"--data.{key}={value}" for key, value in (data | {"augment": json.dumps(augment)}).items()]
    cli("fit", "--config=images", *flags, "--trainer.max_steps=1", "--trainer.default_root_dir=run")
    image = Classifier.from_checkpoint("run/best.ckpt").image
    assert (image.mean, image.std) == (MEAN, STD)
