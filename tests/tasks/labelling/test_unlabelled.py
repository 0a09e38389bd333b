"""`predict` and `tune` with unlabelled rows."""

import csv
import dataclasses
from pathlib import Path
from unittest.mock import patch

import pytest
from PIL import Image
from support.files import write_classes
from support.pretrained import topic_texts, write_table
from support.released import FIXTURES
from torch import nn

import bilevel_lightning as bl
from bilevel_tasks import Classifier, ImageFormat, Labeller, Layout, TransductiveHead
from bilevel_tasks.labelling.unlabelled import UnlabelledRows

ROWS = topic_texts(10, seed=1)
TEXTS, OTHERS = [text for text, _ in ROWS], ["w1 rain rain", "w2 pizza song", "w3 radio"]


def chances(found):
    return [row.probability for row in found]


@pytest.fixture
def labeller(tiny_models):
    return Labeller.fit(write_table("support.csv", topic_texts(1)), tiny_models["text"], precision="32-true")


def test_labels_order_copies_and_empty_rows_change_nothing(labeller):
    wrong = [(text, "x") for text in [*reversed(TEXTS), "", *TEXTS[:1] * 50]]
    first, *others = (
        chances(labeller.with_unlabelled(rows).predict(OTHERS))
        for rows in (TEXTS, write_table("right.csv", ROWS), write_table("wrong.csv", wrong))
    )
    assert others == [pytest.approx(first, abs=1e-4)] * 2
    assert first != pytest.approx(chances(labeller.predict(OTHERS)), abs=1e-3)


def test_a_score_is_marked_if_it_used_other_queries_also_after_saving(labeller):
    assert not labeller.predict(TEXTS)[0].transductive
    (learnt := labeller.with_unlabelled(TEXTS)).save("saved")
    loaded = Labeller.load("saved")
    assert chances(loaded.predict(TEXTS)) == pytest.approx(chances(learnt.predict(TEXTS)), abs=1e-3)
    for each in (learnt, loaded):
        assert all(row.transductive for row in each.predict([*OTHERS, TEXTS[3]]))
        apart = each.predict(OTHERS)
        assert not any(row.transductive for row in apart)
        assert chances(each.predict(OTHERS[:1])) == pytest.approx(chances(apart[:1]), abs=1e-4)


def test_queries_that_are_the_unlabelled_rows_are_embedded_once(labeller):
    with patch.object(labeller.backbone, "embed", wraps=labeller.backbone.embed) as embed:
        labeller.with_unlabelled(TEXTS).predict(TEXTS)
    assert sum(len(call.args[0]) for call in embed.call_args_list) == len({*TEXTS})


def test_the_commands_give_what_python_does_and_keep_the_rows_file(cli, refused, labeller, tiny_models):
    write_table("rows.csv", ROWS)
    model = ["--backbone", tiny_models["text"], "--support=support.csv", "--precision=32-true"]
    cli("tune", *model, "--output=plain")
    cli("tune", *model, "--unlabelled=rows.csv", "--output=learnt")
    wanted = chances(labeller.with_unlabelled(TEXTS).predict(TEXTS))
    for options in (
        [*model, "--unlabelled=rows.csv"],
        ["--ckpt_path=plain", "--unlabelled=rows.csv"],
        ["--ckpt_path=learnt"],
    ):
        assert "(transductive)" in cli("predict", *options, "--query=rows.csv").output
        rows = csv.DictReader(Path("labels.csv").read_text().splitlines())
        assert [float(row["probability"]) for row in rows] == pytest.approx(wanted, abs=1e-3)
    assert "transductive" not in cli("predict", "--ckpt_path=plain", "--query=rows.csv").output
    harmful = ["--query=support.csv", "--unlabelled=rows.csv", "--output=rows.csv"]
    assert "rows.csv is read by `predict`" in refused("predict", *model, *harmful)


@pytest.mark.parametrize(
    ("kind", "name", "content"),
    [
        ("texts", "a.csv", ""),
        ("texts", "a.csv", "text,label\n"),
        ("texts", "a.txt", "\n  \n"),
        ("texts", "a.csv", "path\nimages/a/0.png\n"),
        ("texts", "images", None),
        ("texts", "images/a/0.png", None),
        ("images", "a.txt", "some text\n"),
        ("images", "a.csv", "text\nsome text\n"),
        ("images", "texts", None),
    ],
)
def test_empty_rows_and_those_of_another_kind_are_refused(kind, name, content):
    write_classes(Path("images"), ["a"], count=2)
    Path("texts").mkdir()
    for path in ("images/notes.txt", "texts/one.txt"):
        Path(path).write_text("some text")
    if content is not None:
        Path(name).write_text(content)
    with pytest.raises(bl.BilevelError, match="The unlabelled rows"):
        UnlabelledRows(name, kind, Layout())


@pytest.mark.parametrize(("kind", "rows"), [("texts", []), ("texts", [Image.new("L", (4, 4))]), ("images", ["a text"])])
def test_such_lists_are_refused_too(kind, rows):
    with pytest.raises(bl.BilevelError, match="The unlabelled rows"):
        UnlabelledRows(rows, kind, Layout())


def test_a_folder_of_an_earlier_release_asks_for_its_examples():
    old = Labeller.load(FIXTURES / "tuned-format-1")
    with pytest.raises(bl.BilevelError, match=r"earlier release.*--support"):
        old.with_unlabelled(TEXTS)
    assert old.refit(write_table("a.csv", topic_texts(1))).with_unlabelled(TEXTS).predict(TEXTS)[0].transductive


def test_a_meta_trained_model_takes_unlabelled_images_unless_it_is_transductive():
    support, query = (write_classes(Path(name), list("abc"), count=count) for name, count in (("few", 1), ("all", 4)))
    classifier = Classifier(bl.EpisodicModule(nn.Flatten()), ImageFormat(size=8))
    plain, learnt = classifier.predict(support, query), classifier.predict(support, query, unlabelled=query)
    assert [row.label for row in learnt] == [row.path.parent.name for row in learnt]
    assert learnt[0].transductive and not plain[0].transductive and chances(learnt) != chances(plain)
    classifier = dataclasses.replace(classifier, module=bl.EpisodicModule(nn.Flatten(), TransductiveHead()))
    assert classifier.predict(support, query)[0].transductive
    with pytest.raises(bl.BilevelError, match="learns from its queries already"):
        classifier.predict(support, query, unlabelled=query)
