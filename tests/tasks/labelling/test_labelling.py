"""`predict` and `tune` with a pretrained model."""

import csv
import dataclasses
import json
import random
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import pytest
import torch
import torch.nn.functional as F
from support.commands import finish, start
from support.files import write_classes
from support.pretrained import TOPICS, clouds, topic_texts, write_table
from support.references import flat_parameters
from support.released import FIXTURES

import bilevel_lightning as bl
from bilevel_tasks import Labeller, Layout, Pretrained
from bilevel_tasks.labelling.examples import read_examples
from bilevel_tasks.labelling.head import LabelledFeatures
from bilevel_tasks.labelling.names import as_texts, names_fit
from bilevel_tasks.labelling.predictions import Scores
from bilevel_tasks.labelling.queries import Queries
from bilevel_tasks.labelling.steps import RECIPES, supervised_steps

ROWS = [("a, b; c", "x"), ('She said "no"\nand left', "y"), ("é", "x"), ("last", "y")]
CLEAN = 'text,label\n"a, b; c",x\n"She said ""no""\nand left",y\né,x\nlast,y\n'


def read_labels(path="labels.csv"):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize(
    ("content", "encoding", "layout"),
    [
        (CLEAN.replace("\n", "\r\n"), "utf-8-sig", {}),
        ("Queries\nExported in May, by class\n\n" + CLEAN.replace("é,x", ",\n\né, x ") + ",\n", "utf-16", {}),
        ('sep=;\nID; Label ;Text;\n1;x;"a, b; c";\n2;y;"She said ""no""\nand left"\n3;X;é\n4;y;last', "utf-8", {}),
        (CLEAN.replace("text,label", "body,kind"), "utf-8", {"text_column": "body", "label_column": "kind"}),
        (CLEAN.replace("é,x", "text,label\né,x"), "utf-8", {}),
        ("".join(json.dumps({"label": label, "text": text}) + "\n\n" for text, label in ROWS), "utf-8", {}),
    ],
)
def test_a_table_as_people_save_it_gives_the_clean_examples(content, encoding, layout):
    Path("table.csv").write_bytes(content.encode(encoding))
    examples = read_examples("table.csv", Layout(**layout))
    assert (examples.labels, examples.items) == (["x", "y"], [text for text, _ in ROWS[::2] + ROWS[1::2]])
    assert bool(examples.listing.warnings) == (";X;" in content)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("text,label\na,b,x\nc,y\n", "Line 2 .* 3 cells"),
        ('text,label\na,x\n"open,y\nb,x\n', "Line 3 .* quotation marks"),
        ("text,label\na,x\nb,\n", "Line 3 .* no label"),
        ("text,kind\na,x\n", "no column `label`.*'kind'.*--label_column"),
        ("text,Text,label\na,b,x\n", r"the columns \['text', 'Text'\]"),
        ("text,label\na,x\nb,X\n", "has one class"),
        ('{"text": "a", "label": ["x"]}\n', "Line 1 .* one value"),
        ("", "is empty"),
    ],
)
def test_a_table_that_is_unclear_is_named(content, message):
    Path("table.csv").write_text(content)
    with pytest.raises(bl.BilevelError, match=message):
        read_examples("table.csv", Layout())


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.csv", 'text\none, two\n""\n\n"""three"" too"\n'),
        ("a.tsv", 'id\ttext\n1\tone, two\n2\t\n3\t"three" too\n'),
        ("a.txt", 'one, two\n\n"three" too\n'),
        ("a.json", json.dumps([{"text": "one, two"}, {"text": None}, {"text": '"three" too'}], indent=1)),
    ],
)
def test_an_empty_query_keeps_its_row(name, content):
    Path(name).write_text(content)
    found = Queries(name, "texts", Layout()).labelled(lambda texts: Scores(torch.eye(2)[: len(texts)]), ["x", "y"])
    assert [row[:2] for row in found] == [("one, two", "x"), ("", ""), ('"three" too', "y")]


def test_names_count_only_if_they_mean_something():
    assert as_texts([*TOPICS]) == ["weather query", "play music", "food order"]
    assert [as_texts(labels) for labels in (["0", "1"], ["A", "B"], ["class_1", "class_2", "class_3"])] == [None] * 3
    rows = clouds(5, 0.2, 0)
    assert names_fit(torch.eye(4, 40), rows) and not names_fit(torch.eye(4, 40).roll(1, 0), rows)


def test_predict_keeps_the_order_and_the_text(cli, tiny_models, caplog):
    write_table("support.csv", [(text, {"PlayMusic": "-1"}.get(label, label)) for text, label in topic_texts(12)])
    queries = [*topic_texts(8, seed=1), ("=1+1", ""), ("rain\n" * 40, ""), ("", "z")]
    write_table("query.csv", queries)
    with caplog.at_level("INFO"):
        cli("predict", "--backbone", tiny_models["text"], "--support=support.csv", "--query=query.csv")
    rows = read_labels()
    assert [row["text"] for row in rows] == [text.replace("=", "'=") for text, _ in queries]
    assert (
        sum(row["label"] == label.replace("PlayMusic", "-1") for row, (_, label) in zip(rows, queries, strict=True))
        >= 18
    )
    assert rows[-1] == {"text": "", "label": "", "probability": "0.0", "query_label": "z"}
    assert "1 query text was cut" in caplog.text


@pytest.mark.parametrize("kind", ["text", "image"])
def test_tune_writes_a_folder_that_needs_no_support_and_no_base(kind, cli, refused, tiny_models):
    model = shutil.copytree(tiny_models[kind], "base")
    support = (
        write_table("some.csv", topic_texts(4)) if kind == "text" else write_classes(Path("some"), list("ab"), count=2)
    )
    tune = ["tune", "--backbone", model, "--support", support, "--output"]
    output = cli(*tune, "tuned").output
    assert "Estimated accuracy" in output if kind == "text" else "too few examples" in output
    wanted = Labeller.tune(support, model).predict(support)
    assert "current folder" in refused(*tune, ".")
    Path("tuned/notes.txt").write_text("mine")
    assert "notes.txt, which `tune` did not write" in refused(*tune, "tuned")
    shutil.rmtree(model)
    cli("predict", "--ckpt_path=tuned", "--query", support)
    assert [row["label"] for row in read_labels()] == [label.label for label in wanted]
    assert [float(row["probability"]) for row in read_labels()] == pytest.approx(
        [label[2] for label in wanted], abs=1e-4
    )


def test_a_ridge_head_is_stored_whole(tiny_models):
    backbone, (texts, _) = Pretrained(tiny_models["text"]), zip(*topic_texts(4), strict=True)
    head = RECIPES["texts"].head.solve(
        LabelledFeatures(F.normalize(backbone.embed(texts)), torch.arange(3).repeat(4)), scale=20
    )
    labeller = Labeller(backbone, [*TOPICS], head)
    labeller.save("tuned")
    found, wanted = ([row.probability for row in each.predict(texts)] for each in (Labeller.load("tuned"), labeller))
    assert found == pytest.approx(wanted, abs=1e-4)


def test_a_folder_of_format_1_gives_the_labels_that_it_gave():
    found = Labeller.load(FIXTURES / "tuned-format-1").predict(["some pizza", "play the radio"])
    assert [row.label for row in found] == ["food order", "PlayMusic"]
    assert [row.probability for row in found] == pytest.approx([0.57775, 0.62964], abs=1e-4)


@pytest.mark.parametrize("bilevel", [False, True])
@pytest.mark.slow
def test_tuning_is_kept_where_it_helps_and_undone_where_it_cannot(bilevel, tiny_models):
    recipe = dataclasses.replace(RECIPES["texts"], bilevel=bilevel, lr=0.02, rows=60, steps=(25, 25))
    draw, noise = random.Random(0), [f"w{number}" for number in range(60)]

    def tuned(words):
        texts = {
            label: [" ".join([draw.choice(word.split()), *draw.sample(noise, 12)]) for _ in range(100)]
            for label, word in zip("AB", words, strict=True)
        }
        backbone = Pretrained(tiny_models["text"], "all")
        start = flat_parameters(backbone)
        return Labeller.tune(texts, backbone, recipe=recipe).estimate, torch.equal(start, flat_parameters(backbone))

    estimate, unchanged = tuned([*TOPICS.values()][:2])
    assert estimate.tuned and estimate.after > estimate.before and not unchanged
    estimate, unchanged = tuned(["rain", "rain"])
    assert unchanged and estimate.after < 0.7 and "frozen model is kept" in str(estimate)


@pytest.mark.slow
def test_the_tuned_weights_lie_between_the_start_and_the_mean_of_runs_from_there(tiny_models):
    def recording_steps(backbone, *others):
        starts.append(flat_parameters(backbone))
        supervised_steps(backbone, *others)
        ends.append(flat_parameters(backbone))

    recipe, backbone = dataclasses.replace(RECIPES["texts"], lr=0.02, steps=(6, 6)), Pretrained(tiny_models["text"])
    starts, ends = [], []
    with (
        patch("bilevel_tasks.labelling.tuning.supervised_steps", recording_steps),
        patch("bilevel_tasks.labelling.tuning.HeldOutResults.best", return_value=2),
    ):
        estimate = Labeller.tune(write_table("topics.csv", topic_texts(70)), backbone, recipe=recipe).estimate
    *_, first, second = ends
    assert estimate.coefficient == recipe.coefficients[1] == 0.5
    assert all(torch.equal(start, starts[0]) for start in starts) and (first - second).norm() > 0.1
    torch.testing.assert_close(flat_parameters(backbone), starts[0] / 2 + (first + second) / 4)


def test_the_wrong_kind_of_model_and_a_harmful_output_are_refused(refused, tiny_models):
    options = ["predict", "--support", write_classes(Path("some"), list("ab"), count=1), "--query=some"]
    assert "is a model of texts, and the data are images" in refused(*options, "--backbone", tiny_models["text"])
    table = write_table("some.csv", topic_texts(2))
    assert "the query" in refused("predict", "--support", table, "--query", table, "--output", table)


@pytest.mark.slow
def test_a_real_model_labels_by_meaning_and_by_the_classes_names():
    support = {"refund": ["give me my money back"], "weather": ["is it sunny"], "music": ["put on some jazz"]}
    labeller = Labeller.fit(support, "sentence-transformers/all-MiniLM-L6-v2")
    found = labeller.predict(["will it snow tomorrow", "I was charged twice, please reimburse me", "next song"])
    assert [row.label for row in found] == ["weather", "refund", "music"]


@pytest.mark.parametrize(
    ("name", "words"), [("sentence-transformers/all-MiniLM-L6-v2", "config.json"), ("not a name", "Check the spelling")]
)
@pytest.mark.slow
def test_a_hub_name_is_the_first_thing_that_a_new_process_loads(name, words):
    program = f"from bilevel_tasks.pretrained.hub import locate; print(*locate({name!r}, None).folder.iterdir())"
    assert words in finish(start(["-c", program], [sys.executable])).output


def test_bfloat16_labels_as_float32_does_and_a_stored_model_keeps_its_precision(tiny_models, cpu_has_bfloat16):
    cpu_has_bfloat16(True)
    support = write_table("a.csv", topic_texts(4))

    def probabilities(labeller):
        return [found.probability for found in labeller.predict(support)]

    found = {}
    for precision in ("32-true", "auto"):
        labeller = Labeller.fit(support, tiny_models["text"], device="cpu", precision=precision)
        labeller.save(precision)
        found[precision] = probabilities(labeller)
        assert probabilities(Labeller.load(precision, "cpu")) == pytest.approx(found[precision], abs=1e-6)
    assert found["auto"] == pytest.approx(found["32-true"], abs=0.03)
    assert found["auto"] != pytest.approx(found["32-true"], abs=1e-5)
    cpu_has_bfloat16(False)
    assert probabilities(Labeller.load("auto", "cpu")) == pytest.approx(found["auto"], abs=0.03)
