"""Episodes of torchvision's, Hugging Face's and users' own data sets."""

import gc
import json
import pickle
import random
import sys
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support.commands import launch
from support.files import picture, write_classes
from support.problems import trainer
from torch import nn
from torch.utils.data import ChainDataset, ConcatDataset, DataLoader, Dataset, Subset, TensorDataset
from torchvision import datasets as vision
from torchvision import transforms
from torchvision.transforms import v2

import bilevel_lightning as bl
from bilevel_tasks import DatasetEpisodes, ImageFolder, ImageFormat, Pretrained

SMALL = {"ways": 2, "queries": 2, "val_episodes": 4, "test_episodes": 4}
LABELS = np.random.default_rng(0).permutation(np.arange(10).repeat(4))
NAMES = [f"class {number}" for number in range(10)]


def jitter(inputs):
    return inputs + torch.rand(4) + float(np.random.rand()) + random.random()


class Own(Dataset):
    """An input starts with its label and its row."""

    def __init__(self, labels=LABELS, transform=None):
        self.targets, self.transform, self.reads = labels, transform, 0
        self.truth = np.array(labels)

    def __len__(self):
        return len(self.truth)

    def __getitem__(self, index):
        self.reads += 1
        inputs = torch.tensor([self.truth[index], index, index % 3, 1.0], dtype=torch.float32)
        return self.transform(inputs) if self.transform else inputs, int(self.truth[index])


def having(dataset, **attributes):
    vars(dataset).update(attributes)
    return dataset


def tensors(labels=LABELS):
    return TensorDataset(torch.stack([inputs for inputs, _ in Own(labels)]), torch.tensor(labels))


def opened(dataset, **settings):
    data = DatasetEpisodes(dataset, **SMALL | settings)
    data.setup("fit")
    return data


def episode(data, part="train", seed=0):
    found = data.samplers[part](np.random.default_rng(seed))
    return torch.cat(found[::2]), torch.cat(found[1::2])


def names(data, part):
    return {data.store.names[index].removeprefix(f"{part}/") for index in data.parts[part]}


def fitted(data, steps=1, checkpoint=None, backbone=None, **settings):
    torch.manual_seed(0)
    module, fitter = bl.EpisodicModule(backbone or nn.Linear(4, 3)), trainer(steps, **settings)
    fitter.fit(module, data, ckpt_path=checkpoint)
    return module, fitter


@pytest.fixture
def hugging_face(monkeypatch):
    monkeypatch.setenv("HF_DATASETS_OFFLINE", "1")
    monkeypatch.setenv("HF_UPDATE_DOWNLOAD_COUNTS", "0")
    return pytest.importorskip("datasets")


FORMS = {
    "targets": lambda: (Own(), {}),
    "list": lambda: (list(Own()), {}),
    "tensors": lambda: (tensors(), {}),
    "column": lambda: (TensorDataset(tensors().tensors[0], torch.tensor(LABELS)[:, None].float()), {}),
    "private": lambda: (having(Own(), targets=None, _labels=LABELS.tolist()), {}),
    "pairs": lambda: (having(Own(), targets=[0], samples=[("file", label) for label in LABELS]), {}),
    "subsets": lambda: (
        Subset(Subset(Own(np.append(LABELS, [3, 77])), range(41, -1, -1)), torch.arange(41, 1, -1)),
        {},
    ),
    "joined": lambda: (ConcatDataset([Subset(Own(), range(15)), Subset(tensors(), range(15, 40))]), {}),
    "given": lambda: (having(Own(), targets=None), {"labels": [str(label) for label in LABELS]}),
    "bare": lambda: (tensors().tensors[0].numpy(), {"labels": torch.tensor(LABELS)}),
    "dicts": lambda: ([{"signal": x.tolist(), "label": y} for x, y in Own()], {"labels": LABELS}),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_true_episodes(form):
    dataset, settings = FORMS[form]()
    data, seen = opened(dataset, **settings), {}
    for part in ("train", "val", "test"):
        for seed in range(12):
            inputs, targets = episode(data, part, seed)
            assert torch.equal(inputs, episode(opened(Own()), part, seed)[0])
            assert len(set(inputs[:, 1].tolist())) == 6
            assert len(set(zip(inputs[:, 0].tolist(), targets.tolist(), strict=True))) == 2
            seen.setdefault(part, set()).update(inputs[:, 0].tolist())
    assert [len(labels) for labels in seen.values()] == [6, 2, 2]
    assert set().union(*seen.values()) == set(range(10))


def test_a_large_set_is_divided_with_no_input_read_and_no_object_for_a_row():
    dataset = Own(np.arange(100_000) % 50)
    gc.collect()
    blocks = sys.getallocatedblocks()
    tracemalloc.start()
    data = opened(dataset)
    size = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert (dataset.reads, data.describe()[0]) == (0, "train: 30 classes, 60,000 examples")
    assert sys.getallocatedblocks() - blocks < 5000
    assert size < 20 * len(dataset)


def test_torchvisions_folder_gives_the_episodes_of_ours():
    root = write_classes(Path("images"), NAMES)
    ours = ImageFolder(root=str(root), image=ImageFormat(20), cache_dir="cache", **SMALL)
    ours.setup("fit")
    for data in (opened(vision.ImageFolder(root)), opened(vision.ImageFolder(root), transform=transforms.ToTensor())):
        for part in ours.parts:
            assert names(data, part) == names(ours, part)
            torch.testing.assert_close(episode(pickle.loads(pickle.dumps(data)), part), episode(ours, part))


def test_torchvisions_omniglot_lists_its_labels_in_its_own_way():
    write_classes(Path("omniglot-py/images_background/Latin"), NAMES)

    class Unchecked(vision.Omniglot):
        def _check_integrity(self):
            return True

    data = opened(Unchecked("."))
    assert (data.store.names, episode(data)[0].shape) == ([f"Latin/{name}" for name in NAMES], (6, 1, 20, 20))


def test_classes_are_joined_by_name_or_by_the_transformed_label():
    first, second = (having(Own(), classes=list(letters)) for letters in ("abcdefghij", "jklmnopqrr"))
    store = opened(ConcatDataset([first, second])).store
    assert dict(zip(store.names, store.counts, strict=True)) == dict.fromkeys(
        [*"abcdefghiklmnopq", "r (8)", "r (9)"], 4
    ) | {"j": 8}
    shifted = having(Own(), target_transform=lambda label: label + 10)
    assert len(opened(ConcatDataset([Own(), shifted])).store.names) == 20
    merged = having(Own(), classes=NAMES, target_transform=lambda label: label // 2)
    assert DatasetEpisodes(merged).store.counts == [8] * 5


@pytest.mark.parametrize("blank", [None, float("nan"), -1, -100])
@pytest.mark.parametrize("kind", [int, str])
def test_rows_without_a_label_are_left_out_and_counted(blank, kind):
    data = opened(Own(np.append(LABELS, [0] * 5)), labels=[*map(kind, LABELS), *[blank] * 5])
    assert (data.store.counts, data.describe()[-1]) == ([4] * 10, "Left out, as rows without a label: 5")


def test_given_parts_are_obeyed():
    val, test = Own(LABELS % 2 + 10), Own(LABELS % 3 + 20)
    data = opened(Own(), val=val, test=test)
    assert [len(names(data, part)) for part in data.parts] == [10, 2, 3]
    assert set(episode(data, "val")[0][:, 0].tolist()) == {10, 11}
    assert [len(part) for part in opened(Own(), test=test).parts.values()] == [8, 2, 3]
    data = opened(Own(), val=val)
    assert (names(data, "val"), data.has_test()) == ({"10", "11"}, False)
    with pytest.raises(bl.BilevelError, match="Give them as `test=`"):
        fitted(data)[1].test(bl.EpisodicModule(nn.Linear(4, 3)), data)
    with pytest.raises(bl.BilevelError, match="is in `dataset` and `test`"):
        opened(Own(), val=val, test=tensors())
    assert len(opened(Own(), test=tensors(), match_names=False).parts["test"]) == 10


def test_each_part_gets_its_transform_and_the_data_stay_as_they_were():
    dataset = tensors()
    plain = opened(tensors())
    for settings, factors in (
        ({"transform": torch.Tensor.neg_, "eval_transform": lambda inputs: inputs.mul_(2)}, (-1, 2, 2)),
        ({"transform": torch.Tensor.neg_}, (-1, -1, -1)),
        ({"eval_transform": torch.Tensor.neg_}, (-1, -1, -1)),
    ):
        for part, factor in zip(plain.parts, factors, strict=True):
            assert torch.equal(episode(opened(dataset, **settings), part)[0], factor * episode(plain, part)[0])
    assert torch.equal(dataset.tensors[0], tensors().tensors[0])
    with pytest.warns(UserWarning, match="`eval_transform` has no `Normalize`"):
        opened(dataset, transform=v2.Compose([v2.Normalize([0.5], [0.2])]), eval_transform=v2.Identity())


def random_data(**settings):
    return DatasetEpisodes(Own(transform=jitter), transform=jitter, **SMALL | settings)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The validation and test inputs are randomly")
def test_random_transforms_follow_the_step():
    whole, fitter = fitted(random_data(), 4)
    scores = fitter.test(whole, random_data(), verbose=False)
    fitted(random_data(), 2)[1].save_checkpoint("half.ckpt")
    for workers, checkpoint in ((2, None), (0, "half.ckpt"), (2, "half.ckpt")):
        random.seed(workers)
        np.random.seed(workers)
        module, fitter = fitted(data := random_data(num_workers=workers), 4, checkpoint)
        assert torch.equal(module.backbone.weight, whole.backbone.weight)
        assert fitter.test(module, data, verbose=False) == scores
    assert not torch.equal(fitted(DatasetEpisodes(Own(), **SMALL), 4)[0].backbone.weight, whole.backbone.weight)


def fit_on_workers(devices):
    module, _ = fitted(random_data(), 3, devices=devices, strategy="ddp_fork" if devices > 1 else "auto")
    return module.backbone.weight


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The validation and test inputs are randomly")
def test_two_workers_train_like_one():
    launch([__file__], [sys.executable])  # Workers that are forked from the tests' own process can hang.
    torch.testing.assert_close(torch.load("two.pt"), fit_on_workers(1))


def test_randomness_in_the_wrong_place_is_reported():
    with pytest.warns(UserWarning, match="validation and test inputs are randomly transformed"):
        fitted(DatasetEpisodes(Own(transform=jitter), **SMALL))
    rng = np.random.default_rng(0)
    with pytest.warns(UserWarning, match="other inputs for the same seed"):
        fitted(DatasetEpisodes(Own(transform=lambda inputs: inputs + rng.random()), **SMALL))
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(randomly transformed|same seed)")
        fitted(DatasetEpisodes(Own(), transform=jitter, eval_transform=torch.neg, **SMALL))


def test_a_checkpoint_knows_its_data_and_its_classes():
    module, fitter = fitted(data := DatasetEpisodes(Own(), **SMALL))
    fitter.save_checkpoint("run.ckpt")
    for changed in (Own(np.roll(LABELS, 1)), Own(transform=torch.neg)):
        with pytest.raises(bl.BilevelError, match="trained on other data"):
            fitted(DatasetEpisodes(changed, **SMALL), 2, "run.ckpt")
    assert opened(Own(transform=lambda inputs: inputs * (1 + 1e-7))).fingerprint() == data.fingerprint()
    renamed = DatasetEpisodes(Own(), labels=[f"new {9 - label}" for label in LABELS], split_seed=3, **SMALL)
    with pytest.warns(UserWarning, match="checkpoint"):
        trainer().test(module, renamed, ckpt_path="run.ckpt", verbose=False)
    assert names(renamed, "test") == {f"new {9 - int(name)}" for name in names(data, "test")}


@pytest.mark.parametrize(
    ("dataset", "settings", "words"),
    [
        (having(Own(), targets=None), {}, "Own has no `targets`.*`labels=`"),
        (Own(), {"test": having(Own(), targets=[1, 2])}, "each of its 40 rows.*`test_labels=`"),
        (Own(), {"labels": [1, 2]}, "40 rows, and there are 2 labels"),
        (Own(), {"labels": np.eye(10)[LABELS]}, "not one number or text"),
        (Own(), {"labels": LABELS / 4}, "0.25 is no class"),
        (Own(), {"labels": [-1] * 40}, "no row with a label"),
        (Own(), {"labels": "kind"}, "label_column='kind'"),
        (Own(), {"val_labels": LABELS}, "needs `val`"),
        (Own(), {"shots": 3}, "fewer examples"),
        (Own(), {"transform": "flip"}, "cannot be called"),
        (DataLoader(Own()), {}, "map-style"),
        (ChainDataset([]), {}, "map-style"),
        ({"train": Own()}, {}, r"holds the data sets \['train'\]"),
        (having(Own(), targets=np.roll(LABELS, 1)), {}, "does not agree"),
        (TensorDataset(*tensors().tensors, torch.arange(40)), {}, "has 3 parts"),
        (Own(), {"transform": transforms.ToTensor()}, r"`dataset\[\d+\]`.*cannot be transformed \(TypeError"),
        ([("a text", label) for label in LABELS], {}, "only a `Pretrained`"),
        ([(picture(0, 0, 4 + 4 * row), label) for row, label in enumerate(LABELS)], {}, r"has the shape \[3, "),
        ([(Image.new("I;16", (2, 2)), label) for label in LABELS], {}, "more than 8 bits"),
    ],
)
def test_bad_input_is_explained(dataset, settings, words):
    with pytest.raises(bl.BilevelError, match=words):
        fitted(DatasetEpisodes(dataset, **SMALL | settings))


@pytest.mark.parametrize("workers", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_an_input_that_fails_to_load_is_named(workers):
    dataset = vision.ImageFolder(write_classes(Path("images"), NAMES, count=6))
    data = DatasetEpisodes(dataset, num_workers=workers, **SMALL)
    row = 6 * data.parts["train"][0] + 4
    Path(dataset.samples[row][0]).write_bytes(b"no image")
    with pytest.raises(bl.BilevelError, match=rf"`dataset\[{row}\]`, of the class 'class \d', cannot be loaded.*4.png"):
        fitted(data, 20, backbone=nn.Sequential(nn.Flatten(), nn.Linear(1200, 2)))


def test_files_that_a_transform_opens_may_move():
    def listed(root):
        files = sorted(write_classes(Path(root).absolute(), NAMES).glob("*/*"))
        return opened([(str(file), file.parent.name) for file in files], transform=Image.open)

    first, moved = listed("first"), listed("moved")
    assert (first.fingerprint(), episode(moved)[0].shape) == (moved.fingerprint(), (6, 3, 20, 20))


@pytest.mark.slow
def test_a_config_names_a_data_set(cli, refused):
    write_classes(Path("images"), NAMES)
    settings = SMALL | {
        "dataset": {"class_path": "torchvision.datasets.ImageFolder", "init_args": {"root": "images"}},
        "transform": {"class_path": "torchvision.transforms.v2.Resize", "init_args": {"size": [16, 16]}},
    }
    backbone = {"class_path": "bilevel_tasks.Conv4", "init_args": {"channels": 3}}
    config = {
        "model": {"class_path": "bilevel_lightning.EpisodicModule", "init_args": {"backbone": backbone}},
        "data": {"class_path": "bilevel_tasks.DatasetEpisodes", "init_args": settings},
    }
    Path("own.yaml").write_text(json.dumps(config))
    cli("fit", "--config=own.yaml", "--trainer.max_steps=2", "--trainer.default_root_dir=run")
    assert "test/accuracy" in cli("test", "--ckpt_path=run/best.ckpt").output
    assert "transforms of its own" in refused(
        "predict", "--ckpt_path=run/best.ckpt", "--support=images", "--query=images"
    )


@pytest.mark.slow
def test_hugging_face_sets_in_their_forms(hugging_face):
    rows = [(picture(label, row), label) for row, label in enumerate(LABELS.tolist())]
    features = hugging_face.Features({"img": hugging_face.Image(), "kind": hugging_face.ClassLabel(names=NAMES)})
    columns = {"img": [image for image, _ in rows] + [rows[0][0]], "kind": [*LABELS.tolist(), -1]}
    whole = hugging_face.Dataset.from_dict(columns, features)
    order = np.random.default_rng(1).permutation(41).tolist()
    mixed, wanted = whole.select(order), opened([rows[row] for row in order if row < 40])

    def with_pixels(batch):
        return batch | {"pixel_values": [transforms.ToTensor()(image) for image in batch["img"]]}

    for data in (
        opened(mixed),
        opened(Subset(whole, order)),
        opened(mixed.with_transform(with_pixels)),
        opened(mixed.with_format("torch"), transform=v2.ToDtype(torch.float32, scale=True)),
    ):
        assert (data.store.names, data.describe()[-1]) == (NAMES, "Left out, as rows without a label: 1")
        torch.testing.assert_close(episode(data), episode(wanted))

    table = hugging_face.Dataset.from_dict(
        {"a": [[1.0, 2.0]] * 41, "b": [[3]] * 41, "Label": [*(NAMES[label] for label in LABELS), None]}
    )
    inputs = opened(table, input_column=["a", "b"]).samplers["val"](np.random.default_rng(0)).query_inputs
    assert {key: value.shape for key, value in inputs.items()} == {"a": (4, 2), "b": (4, 1)}
    for dataset, settings, words in (
        (table, {}, "no column `image`.*a.*b.*Label.*`input_column=`"),
        (table, {"input_column": "c"}, "no column `c`; its columns are .*Label"),
        (whole, {"label_column": "c"}, "no column `c`.*img.*kind.*`label_column=`"),
        (table, {"input_column": "a", "label_column": "b"}, "holds list"),
        (hugging_face.DatasetDict(train=whole), {}, "Give one of them"),
        (whole.to_iterable_dataset(), {}, "map-style"),
    ):
        with pytest.raises(bl.BilevelError, match=words):
            DatasetEpisodes(dataset, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["images", "texts"])
def test_a_pretrained_backbone_preprocesses(kind):
    from support.pretrained import WORDS, write_image_encoder, write_text_encoder

    backbone = Pretrained(str((write_image_encoder if kind == "images" else write_text_encoder)("model")))
    items = [
        picture(label, row) if kind == "images" else " ".join(WORDS[row : row + 1 + row % 3])
        for row, label in enumerate(LABELS.tolist())
    ]
    fitted(data := DatasetEpisodes(items, labels=LABELS, **SMALL), backbone=backbone)
    wanted = backbone.preprocess([items[row] for row in np.flatnonzero(LABELS == 0)])
    torch.testing.assert_close(data.samplers["val"].inputs(torch.arange(4)), wanted)


if __name__ == "__main__":
    torch.save(fit_on_workers(2), "two.pt")
