"""No evaluation scores a class that the model was trained on, however the data or its split has changed."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support.commands import checkpoint, results
from support.files import write_cifar, write_classes
from support.problems import trainer
from torch import nn

import bilevel_lightning as bl
from bilevel_tasks import FC100, CifarFS, ImageFolder, ImageFormat, TextEpisodes

NAMES = [f"c{number}" for number in range(10)]
SMALL = {"ways": 2, "queries": 1, "val_episodes": 1, "test_episodes": 1}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_classes(Path("birds"), NAMES)


def images(root="birds", size=8, kind=ImageFolder, **settings):
    data = kind(root=root, image=ImageFormat(size), **SMALL | settings)
    data.prepare_data()
    return data


def labels(data, part, dataset=""):
    return {name.rpartition("/")[2] for name in data.state_dict()["split"][part] if dataset in name}


def following(trained, data, without=()):
    """Returns `data`, set up for the test of a model that was trained on `trained`."""
    state = {key: value for key, value in trained.state_dict().items() if key not in without}
    with pytest.warns(UserWarning, match="split is kept"):
        data.keep_split(state)
    data.setup("test")
    return data


def model():
    return bl.EpisodicModule(nn.Sequential(nn.Flatten(), nn.Linear(3 * 8 * 8, 4)))


@pytest.mark.parametrize("without", [(), ("signatures",)])
def test_a_data_set_keeps_its_split_in_and_out_of_a_list(without):
    write_classes(Path("flowers"), [f"f{number}" for number in range(10)], first=20)
    alone, listed = images(), images(["birds", "flowers"])
    write_classes(Path("birds"), ["added"], first=40)
    for trained, root in ((alone, ["flowers", "birds"]), (listed, "birds")):
        data = following(trained, images(root, split_seed=1), without)
        for part in ("val", "test"):
            assert labels(data, part) & {*NAMES, "added"} == labels(alone, part)
    assert labels(following(alone, images(["birds", "flowers"])), "test", "flowers") == labels(
        images("flowers"), "test"
    )


def test_other_pictures_of_the_same_classes_keep_the_split_at_any_size():
    write_classes(Path("sketches"), [name.upper() for name in NAMES], first=20)
    data = following(images(), images("sketches", size=12, split=(0.2, 0.2, 0.6)))
    assert {label.lower() for label in labels(data, "test")} == labels(images(), "test")


@pytest.mark.parametrize("match_names", [True, False])
def test_renamed_classes_are_known_by_their_examples(match_names):
    trained = images()
    for number, name in enumerate(NAMES):
        shutil.copytree(f"birds/{name}", f"renamed/{(number + 3) % 10}-{name}")
        Path(f"renamed/{(number + 3) % 10}-{name}/0.png").unlink()
    data = following(trained, images("renamed", match_names=match_names))
    assert {label.partition("-")[2] for label in labels(data, "test")} == labels(trained, "test")


def test_new_classes_serve_a_part_that_has_lost_its_own():
    trained = images()
    removed, kept = sorted(labels(trained, "test"))
    shutil.rmtree(f"birds/{removed}")
    with pytest.raises(bl.BilevelError, match="has 1 classes; the checkpoint's classes keep their parts"):
        following(trained, images())
    write_classes(Path("birds"), ["added"], first=40)
    assert labels(following(trained, images()), "test") == {kept, "added"}


def test_a_few_shared_names_leave_other_data_its_number_of_test_classes():
    write_classes(Path("other"), [f"x{number}" for number in range(10)], first=20)
    own = labels(images("other"), "test")
    Path("birds", min(labels(images(), "train"))).rename(f"birds/{min(own)}")
    trained = next(data for seed in range(9) if min(own) in labels(data := images(split_seed=seed), "train"))
    data = following(trained, images("other"))
    assert len(labels(data, "test")) == len(own)
    assert own - labels(data, "test") == {min(own)}


def test_coinciding_names_are_scored_only_if_the_user_says_that_they_are_other_classes():
    trained = images()
    names = sorted(labels(trained, "train"))
    write_classes(Path("other/test"), names[:2], first=20)
    write_classes(Path("other/train"), [f"x{number}" for number in range(8)], first=30)
    with pytest.raises(bl.BilevelError, match="match_names false"):
        following(trained, images("other"))
    data = images("other", match_names=False)
    data.keep_split(trained.state_dict())
    assert labels(data, "test") == set(names[:2])


def test_texts_are_known_by_their_names_and_by_their_content():
    def texts(name, label, text, **settings):
        rows = [f"{text} {kind} {number},{label}{kind}" for kind in range(10) for number in range(4)]
        Path(name).write_text("\n".join(["text,label", *rows]))
        data = TextEpisodes(name, **SMALL | settings)
        data.prepare_data()
        return data

    trained = texts("a.csv", "c", "question")
    for data in (texts("b.csv", "c", "request", split_seed=1), texts("c.csv", "d", "question", split_seed=1)):
        with pytest.warns(UserWarning, match="split is kept"):
            data.keep_split(trained.state_dict())
        assert {label[1:] for label in labels(data, "test")} == {label[1:] for label in labels(trained, "test")}


@pytest.mark.parametrize("names", [NAMES, [f"z{9 - number}" for number in range(10)]])
def test_data_sets_with_the_same_classes_are_split_alike_in_training(names):
    write_classes(Path("more"), names, first=20 if names is NAMES else 0)
    write_classes(Path("more"), ["a", "b", "bb"], first=40)
    data, same = images(["more", "birds"]), dict(zip(NAMES, names, strict=True))
    for part in ("train", "val", "test"):
        assert labels(data, part, "birds") == labels(images(), part)
        assert labels(data, part, "more") - {"a", "b", "bb"} == {same[name] for name in labels(images(), part)}
        assert len(labels(data, part, "more")) == len(labels(images("more"), part))


@pytest.mark.slow
def test_a_module_remembers_its_split_in_python():
    trained, first, wanted = model(), trainer(), labels(images(), "test")
    first.fit(trained, images())
    first.save_checkpoint("model.ckpt")
    loaded = bl.EpisodicModule.load_from_checkpoint("model.ckpt", backbone=model().backbone)
    for module in (trained, loaded):
        with pytest.warns(UserWarning, match="split is kept"):
            trainer().test(module, data := images(split_seed=1), verbose=False)
        assert labels(data, "test") == wanted != labels(images(split_seed=1), "test")
    trainer(2).fit(model(), data := images(split_seed=1), ckpt_path="model.ckpt")
    assert labels(data, "test") == wanted


@pytest.mark.slow
def test_a_benchmark_leaves_out_what_another_one_trained_on():
    write_cifar(Path("cifar"))
    first, trained, data = trainer(), images("cifar", kind=CifarFS), images("cifar", kind=FC100)
    first.fit(model(), trained)
    first.save_checkpoint("model.ckpt")
    own = labels(data, "test")
    with pytest.warns(UserWarning, match="classes are left out"):
        trainer().test(model(), data, ckpt_path="model.ckpt", verbose=False)
    assert labels(data, "test") == own - labels(trained, "train") != own


@pytest.mark.slow
def test_a_checkpoint_without_its_split_draws_it_again_or_refuses(cli, refused):
    small = [f"--data.{name}={value}" for name, value in SMALL.items()]
    fit = ["fit", "--config=images", "--data.root=birds", "--data.image.size=16", "--model.backbone.width=4"]
    cli(*fit, *small, "--trainer.max_steps=1", "--trainer.precision=32-true")
    stored = checkpoint("runs/images", "best.ckpt")
    del stored["ImageFolder"]["split"], stored["ImageFolder"]["signatures"]
    torch.save(stored, "old.ckpt")
    data = images(size=16, split_seed=1)
    data.image = ImageFormat(16, mean=(0.5,), std=(0.25,))
    (found,) = trainer().test(bl.load_model(stored), data, verbose=False)
    assert found["test/upper_loss"] == pytest.approx(results("runs/images")["test/upper_loss"])
    write_classes(Path("birds"), ["added"], first=40)
    assert "does not hold its split" in refused("test", "--ckpt_path=old.ckpt")


def scored(data):
    """The classes that the test's episodes draw from."""
    data.setup("test")
    names = {name for seed in range(300) for name in data.samplers["test"].class_names(np.random.default_rng(seed))}
    assert f"test: {len(names)} classes" in "".join(data.describe())
    return names


@pytest.mark.filterwarnings("ignore:The checkpoint's split")
@pytest.mark.parametrize("shared", [0, 3, 10])
def test_other_data_is_tested_on_all_classes_but_those_of_training_and_validation(shared):
    trained, new = images(), {f"x{number}" for number in range(12)}
    write_classes(Path("other"), [*sorted(new), *NAMES[:shared]], first=20)
    unseen = new | (labels(trained, "test") & {*NAMES[:shared]})
    data, own = images("other"), images("other", all_classes=False)
    for each in (data, own):
        each.keep_split(trained.state_dict())
    assert scored(data) == unseen
    assert scored(own) == labels(own, "test") < unseen
    data.setup("validate")
    assert f"val: {len(labels(own, 'val'))} classes" in "".join(data.describe())


@pytest.mark.parametrize("settings", [{"all_classes": True}, {"split": (0.0, 0.0, 1.0)}])
@pytest.mark.filterwarnings("ignore:The checkpoint's split")
def test_all_classes_on_request_are_never_the_trained_ones(settings):
    trained = images()
    assert scored(images(**settings)) == {*NAMES}
    write_classes(Path("other/train"), ["x0", "x1", "x2", min(labels(trained, "train"))], first=20)
    write_classes(Path("other/test"), ["y0", "y1"], first=30)
    for data, wanted in (
        (images(**settings), labels(trained, "test")),
        (images("other"), {"y0", "y1"}),
        (images("other", **settings), {"x0", "x1", "x2", "y0", "y1"}),
    ):
        data.keep_split(trained.state_dict())
        assert scored(data) == wanted


def test_the_remedy_for_too_few_classes_is_one_that_works_in_that_stage():
    write_classes(Path("few"), ["x0", "x1", "x2"], first=20)
    write_classes(Path("eight"), [f"x{number}" for number in range(8)], first=20)
    for root, settings, words in (
        ("few", {}, "has 3 classes; give `--data.ways 3`, or add new classes.$"),
        ("eight", {"all_classes": False}, "give `--data.ways 2` or `--data.all_classes true`"),
    ):
        (data := images(root, ways=5, **settings)).keep_split(images().state_dict())
        with pytest.raises(bl.BilevelError, match=words):
            data.setup("test")
    with pytest.raises(bl.BilevelError, match=r"the train part has 0 classes; `--data\.split"):
        images(split=(0.0, 0.0, 1.0)).setup("fit")
    with pytest.raises(bl.BilevelError, match="of at least 0"):
        images(split=(-0.5, 0.5, 1.0))
