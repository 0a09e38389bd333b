"""`predict --reject` and `--top`, and the calibration of a meta-trained model's probabilities."""

import csv
import dataclasses
import math
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pyarrow.parquet
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import LeaveOneOut, cross_val_predict
from support.pretrained import clouds, topic_texts, write_table
from support.released import FIXTURES
from torch import nn

import bilevel_lightning as bl
from bilevel_tasks import Classifier, ImageFormat, Labeller, Layout, Pretrained
from bilevel_tasks.labelling.output import Output
from bilevel_tasks.labelling.predictions import Request, Scores
from bilevel_tasks.labelling.queries import Queries
from bilevel_tasks.labelling.rejection import Rejection
from bilevel_tasks.labelling.steps import RECIPES

QUERIES = ["rain sun cloud", "song album", "w1 w2 w3 w4", "pizza soup"]


def test_a_p_value_is_the_rank_among_scikit_learns_leave_one_out_scores():
    rows, new = clouds(5, 0.2, 0), clouds(10, 0.2, 1)
    model = KernelRidge(0.3, kernel="rbf", gamma=3 / float(torch.pdist(rows.features).square().mean()))
    data = rows.features.numpy(), F.one_hot(rows.targets).numpy()
    held_out = np.sort(cross_val_predict(model, *data, cv=LeaveOneOut()).max(1))
    ranks = np.interp(model.fit(*data).predict(new.features).max(1), [0, *held_out], range(21))
    p_values = Rejection(rows)(new.features)
    assert (p_values / (1 - p_values)).tolist() == pytest.approx(4 / 5 * ranks / (21 - ranks), rel=0.01)


@pytest.mark.parametrize("shots", [10, 20])
def test_the_rate_holds_and_other_classes_are_rejected(shots):
    new = clouds(200, 0.12, 999)
    p_values = torch.stack(
        [Rejection((rows := clouds(shots, 0.12, seed)).select(rows.targets < 3))(new.features) for seed in range(100)]
    )
    own, others = ((p_values[:, chosen] < 0.1).double().mean() for chosen in (new.targets < 3, new.targets == 3))
    assert own == pytest.approx(0.1, abs=0.03) and others > 0.9


def test_copies_of_the_examples_do_not_move_the_threshold():
    rows, new = clouds(5, 0.2, 0), clouds(10, 0.2, 1)
    torch.testing.assert_close(
        Rejection(rows.select(torch.arange(20).repeat(3)))(new.features), Rejection(rows)(new.features)
    )
    with pytest.raises(bl.BilevelError, match="4 of the 4 classes have only one"):
        Rejection(rows.select(torch.arange(4).repeat(5)))


@pytest.mark.parametrize("name", ["labels.csv", "labels.parquet"])
def test_the_table_has_further_labels_and_the_answer_none_of_these(name):
    queries = Queries(
        write_table("query.csv", [("a", "x"), ("", "y"), ("b", "z")], ("text", "p_value")), "texts", Layout()
    )
    scores = Scores(torch.tensor([[0.2, 0.5, 0.3], [0.6, 0.1, 0.3]]).log(), torch.tensor([0.5, 0.01]))
    labels, request = ["1", "2", "3"], Request(top=2, reject=0.05)
    Output(Path(name), queries, labels, request).write(queries.labelled(lambda _: scores, labels, request))
    wanted = [
        ["text", "label", "probability", "label_2", "probability_2", "p_value", "query_p_value"],
        ["a", "2", 0.5, "3", 0.3, 0.5, "x"],
        ["", None, 0.0, None, None, None, "y"],
        ["b", "none of these", None, "1", 0.6, 0.01, "z"],
    ]
    if name.endswith(".csv"):
        wanted = [["" if cell is None else str(cell) for cell in row] for row in wanted]
        assert [*csv.reader(Path(name).read_text().splitlines())] == wanted
    else:
        assert pyarrow.parquet.read_table(name).to_pylist() == [
            dict(zip(wanted[0], row, strict=True)) for row in wanted[1:]
        ]


def test_the_command_and_python_give_all_probabilities_and_reject_alike(cli, refused, tiny_models):
    support, options = write_table("support.csv", topic_texts(8)), ["predict", "--backbone", tiny_models["text"]]
    options += ["--query", write_table("query.csv", zip(QUERIES), ["text"])]
    cli(*options, "--support", support, "--top=all", "--reject=0.2")
    labeller = Labeller.fit(support, tiny_models["text"])
    found, rows = (
        labeller.predict(QUERIES, top="all", reject=0.2),
        [*csv.DictReader(Path("labels.csv").read_text().splitlines())],
    )
    assert [row["label"] for row in rows] == [label for _, label, _ in found]
    assert [float(row["p_value"]) for row in rows] == pytest.approx([row.p_value for row in found], abs=1e-4)
    assert found[2].label == "none of these" and math.isnan(found[2].probability)
    for row, plain in zip(found, labeller.predict(QUERIES), strict=True):
        assert (
            sum(row.probabilities.values()) == pytest.approx(1) and next(iter(row.probabilities.items())) == plain[1:]
        )
    assert "have only one" in refused(*options, "--support", write_table("one.csv", topic_texts(1)), "--reject")


@pytest.mark.parametrize(
    "settings", [{"top": 0}, {"top": "3"}, {"top": 1.5}, {"reject": True}, {"reject": 5}, {"reject": math.nan}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(bl.BilevelError, match=f"`{next(iter(settings))}` is"):
        Request(**settings)


@pytest.mark.slow
@pytest.mark.parametrize("train", ["last", "lora"])
def test_a_tuned_model_rejects_by_the_frozen_one_since_it_has_learnt_its_examples(train, tiny_models):
    support, recipe = write_table("a.csv", topic_texts(4)), dataclasses.replace(RECIPES["texts"], lr=0.05, steps=(4, 4))
    with patch("bilevel_tasks.labelling.tuning.HeldOutResults.best", return_value=3):
        tuned = Labeller.tune(support, Pretrained(tiny_models["text"], train), recipe=recipe, precision="32-true")
    frozen = Labeller.fit(support, tiny_models["text"], precision="32-true")
    assert not torch.allclose(tuned.backbone.embed(QUERIES), frozen.backbone.embed(QUERIES), atol=1e-3)
    tuned.save("tuned")
    Labeller.load("tuned").save("tuned")
    wanted, loaded = [row.p_value for row in frozen.predict(QUERIES, reject=0.1)], Labeller.load("tuned")
    for each in (tuned, loaded, loaded.refit(support), loaded.with_unlabelled(QUERIES)):
        assert [row.p_value for row in each.predict(QUERIES, reject=0.1)] == pytest.approx(wanted, abs=1e-3)


def test_a_folder_of_an_earlier_release_cannot_reject():
    with pytest.raises(bl.BilevelError, match=r"earlier release.*Run `tune` again"):
        Labeller.load(FIXTURES / "tuned-format-1").predict(QUERIES, reject=0.05)


@pytest.mark.parametrize("scale", [1.0, 2000.0])
def test_held_out_examples_calibrate_a_meta_trained_model_whatever_its_scale(scale):
    def images(rows):
        pixels = (rows.features[:, :16] * 200 + 100).clamp(0, 255).byte()
        return [Image.fromarray(row.view(4, 4).numpy()) for row in pixels]

    rows, new = clouds(30, 0.5, 0), clouds(100, 0.5, 1)
    support = {str(label): images(rows.select(rows.targets == label)) for label in range(4)}
    classifier = Classifier(bl.EpisodicModule(nn.Flatten(), bl.ProtoNet(scale)), ImageFormat(size=4, channels=1))
    found = classifier.predict(support, images(new), reject=1e-9)
    accuracy = np.mean([row.label == str(label) for row, label in zip(found, new.targets.tolist(), strict=True)])
    assert 0.5 < accuracy < 0.9 and np.mean([row.probability for row in found]) == pytest.approx(accuracy, abs=0.07)
