"""`predict` with a meta-trained checkpoint."""

import csv
import shutil
from pathlib import Path

import pytest
import torch
from support.commands import tiny
from support.files import picture, write_classes

from bilevel_tasks import Classifier, ImageFolder

LABELS = ["=SUM(A1)", "-1", "café, noir", "plain", "@home", "six", "seven"]


def train(cli, *more):
    write_classes(Path("training"), [str(number) for number in range(10)], first=20)
    small = ["--data.ways=2", "--data.queries=1", "--data.image.size=20", "--data.image.mean=[0.5]"]
    small += ["--data.val_episodes=2", "--data.test_episodes=2", "--trainer.max_steps=4", "--data.cache_dir=cache"]
    cli(
        "fit", "--config=images", *more, "--data.root=training", "--data.train_ways=3", "--data.train_queries=1", *small
    )
    Path(next(Path("runs").iterdir()), "last.ckpt").rename("alone.ckpt")
    for folder in ("training", "runs", "cache"):
        shutil.rmtree(folder)
    write_classes(Path("support"), LABELS[:1], count=9)
    write_classes(Path("support"), LABELS[1:], count=1, first=1)
    Path("+query/deeper").mkdir(parents=True)
    for kind in range(len(LABELS)):
        picture(kind, 0).resize((40, 40), 0).save(
            f"+query/{'deeper/' * (kind % 2)}{kind}.JPG", quality=95, subsampling=0
        )


PREDICT = ["predict", "--ckpt_path=alone.ckpt", "--support=support", "--query=+query", "--output=out/labels.csv"]


@pytest.mark.parametrize("method", [[], ["--config=ridge"], ["--config=protonet"], ["--config=imaml"]])
@pytest.mark.slow
def test_the_checkpoint_alone_labels_uneven_classes(method, cli):
    train(cli, *method)
    cli(*PREDICT)
    header, *rows = csv.reader(Path("out/labels.csv").read_text(encoding="utf-8").splitlines())
    assert header == ["path", "label", "probability"]
    assert all(path.startswith("'+query/") and 1 / 7 < float(probability) <= 1 for path, _, probability in rows)
    wanted = ["'=SUM(A1)", "-1", "café, noir", "plain", "'@home", "six", "seven"]
    assert {int(Path(path).stem): label for path, label, _ in rows} == dict(enumerate(wanted))
    labels = Classifier.from_checkpoint("alone.ckpt").predict("support", "+query")
    assert [label.probability for label in labels] == pytest.approx([float(row[2]) for row in rows], abs=1e-6)


@pytest.mark.slow
def test_bad_input_is_named_and_the_old_labels_stay(cli, refused):
    train(cli)
    cli(*PREDICT)
    before = Path("out/labels.csv").read_bytes()
    assert "nowhere is not a folder" in refused(*PREDICT, "--query=nowhere")
    assert "has no class folders" in refused(*PREDICT, "--support=support/plain")
    assert "out has no image" in refused(*PREDICT, "--query=out")
    assert "alone.ckpt is read by `predict`" in refused(*PREDICT, "--output=alone.ckpt")
    assert "is damaged, or is no checkpoint" in refused(*PREDICT, "--ckpt_path=support/plain/0.png")
    cli(*tiny("shared", "other"))
    assert "no few-shot image classifier" in refused(*PREDICT, "--ckpt_path=other/last.ckpt")
    Path("+query/page.jpg").write_text("<html>")
    assert "page.jpg cannot be read as an image" in refused(*PREDICT)
    Path("support/empty").mkdir()
    assert "'empty' in support has no image" in refused(*PREDICT)
    assert Path("out/labels.csv").read_bytes() == before


def test_predict_on_files_is_the_test_on_the_same_episode(cli):
    train(cli)
    classifier = Classifier.from_checkpoint("alone.ckpt", "cpu", precision="32-true")
    data = ImageFolder(root=str(write_classes(Path("all"), list("abcdefghij"))), image=classifier.image, cache_dir="c")
    data.prepare_data()
    pixels = classifier.image.standardise(torch.tensor(data.store.pixels) / 255).view(10, 4, 3, 20, 20)
    wanted = classifier.module(pixels[:, 0], torch.arange(10), pixels.flatten(0, 1)).softmax(1).max(1).values
    labels = classifier.predict(write_classes(Path("one shot"), list("abcdefghij"), count=1), "all")
    assert [label.probability for label in labels] == pytest.approx(wanted.tolist(), abs=1e-5)
