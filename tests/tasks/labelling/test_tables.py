"""The tables that `predict` reads and writes."""

import csv
import datetime
import json
from pathlib import Path

import datasets
import openpyxl
import pandas
import pyarrow.parquet
import pytest
import torch
from python_calamine import CalamineWorkbook
from support.files import picture
from support.pretrained import topic_texts

import bilevel_lightning as bl
from bilevel_tasks import Labeller, Layout
from bilevel_tasks.labelling.examples import read_examples
from bilevel_tasks.labelling.output import Output
from bilevel_tasks.labelling.predictions import Scores
from bilevel_tasks.labelling.queries import Queries

QUERY = "id,Message,label,code,price\n17,=1+1,x,007,-1.50\n18,12,#N/A,8,\n19,,y,9,2\n"
HEADER = ["text", "label", "probability", "id", "query_label", "code", "price"]
TYPED = [
    ["=1+1", -1, 1.0, 17, "x", "007", -1.5],
    ["12", 1, 1.0, 18, "#N/A", "8", None],
    ["", None, 0.0, 19, "y", "9", 2],
]


def write_labels(query, name):
    queries, labels = Queries(query, "texts", Layout()), ["-1", "1"]
    Output(Path(name), queries, labels).write(
        queries.labelled(lambda texts: Scores(99 * torch.eye(2)[: len(texts)]), labels)
    )
    return Path(name)


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("a.json", lambda path: json.loads(path.read_text())),
        ("a.JSONL", lambda path: [*map(json.loads, path.read_text().splitlines())]),
        ("a.parquet", lambda path: pyarrow.parquet.read_table(path).to_pylist()),
    ],
)
def test_the_suffix_chooses_the_format_and_each_column_keeps_its_type(name, read):
    Path("query.csv").write_text(QUERY)
    assert read(write_labels("query.csv", name)) == [dict(zip(HEADER, row, strict=True)) for row in TYPED]


@pytest.mark.parametrize(("name", "separator"), [("a.csv", ","), ("a.tsv", "\t"), ("labels", ",")])
def test_a_csv_keeps_numbers_as_they_were_written_and_escapes_a_formula(name, separator):
    Path("query.csv").write_text(QUERY)
    header, first, *_ = csv.reader(write_labels("query.csv", name).read_text().splitlines(), delimiter=separator)
    assert (header, first) == (HEADER, ["'=1+1", "-1", "1.0", "17", "x", "007", "-1.50"])


def test_a_workbook_keeps_text_as_text_and_numbers_as_numbers():
    Path("query.csv").write_text(QUERY)
    header, *rows = openpyxl.load_workbook(write_labels("query.csv", "a.xlsx")).active.rows
    assert [[cell.value for cell in row] for row in (header, *rows[:2])] == [HEADER, *TYPED[:2]]
    assert ["".join(cell.data_type for cell in row) for row in rows[:2]] == ["snnnssn"] * 2
    day = datetime.datetime(2024, 1, 2, 3)
    write_labels({"text": ["\x1b[1m _x0041_"], "id": [2**60 + 1], "day": [day]}, "a.xlsx")
    _, row = CalamineWorkbook.from_path("a.xlsx").get_sheet_by_index(0, load_merged_cells=False).to_python()
    assert row == ["\x1b[1m _x0041_", -1, 1, str(2**60 + 1), day]


def test_records_with_other_keys_and_types_lose_no_cell():
    rows = [{"text": "a", "id": 1, "tags": ["x"]}, {"text": "b", "id": "T-2", "late": 0.5}]
    found = pyarrow.parquet.read_table(write_labels(rows, "a.parquet")).select(["id", "tags", "late"]).to_pydict()
    assert found == {"id": ["1", "T-2"], "tags": [["x"], None], "late": [None, 0.5]}


def test_text_files_are_traced_by_their_paths():
    Path("letters").mkdir()
    Path("letters/one.txt").write_text("rain")
    assert json.loads(write_labels("letters", "a.jsonl").read_text())["path"] == "letters/one.txt"


def test_what_a_format_cannot_hold_is_refused_before_the_model_is_loaded(refused):
    bl.write_csv(Path("a.csv"), [("text", "label"), ("a" * 40_000, "x"), ("b", "y")])
    predict = "predict", "--support=a.csv", "--query=a.csv", "--backbone=./no-model"
    assert "a.xlsx cannot hold row 1" in refused(*predict, "--output=a.xlsx")
    assert "a format that is not written" in refused(*predict, "--output=a.xls")
    assert [path.name for path in Path().glob("a.*")] == ["a.csv"]


@pytest.mark.slow
def test_predict_labels_the_rows_of_a_table_in_memory_and_no_bare_string(tiny_models):
    frame = pandas.DataFrame(topic_texts(3), columns=["text", "label"])
    labeller = Labeller.fit(frame, tiny_models["text"])
    wanted = labeller.predict([*frame.text])
    for query in (frame, frame.text, frame.to_dict("list"), datasets.Dataset.from_pandas(frame)):
        assert labeller.predict(query) == wanted
    for text in ("rain", "rain " * 99, "", "~rain"):
        with pytest.raises(bl.BilevelError, match="give a list"):
            labeller.predict(text)


def test_a_dict_is_a_table_if_its_keys_are_the_columns():
    assert read_examples({"text": ["a", "b"], "label": [0, 1]}, Layout()).labels == ["0", "1"]
    assert read_examples({"text": ["a", "b"], "team": ["x", "y"]}, Layout(label_column="team")).labels == ["x", "y"]
    assert read_examples({"message": ["a"], "call": ["b"]}, Layout()).labels == ["message", "call"]
    assert "taken as its classes" in read_examples({"text": ["a"], "team": ["x"]}, Layout()).listing.warnings[0]


@pytest.mark.parametrize("label", ["a|b", "a; c", "a, b", "['a', 'b']", "a, the first", "c"])
def test_several_labels_in_a_cell_are_named(label):
    said = read_examples({"text": ["1", "2", "3"], "label": ["a", "b", label]}, Layout()).listing.warnings
    assert any(repr(label) in line for line in said) == (label not in ("a, the first", "c"))


@pytest.mark.parametrize("label", ["cards.", "ｃａｒｄｓ"])
def test_a_label_that_looks_like_another_is_named(label):
    (said,) = read_examples({"text": ["1", "2"], "label": ["cards", label]}, Layout()).listing.warnings
    assert f"{label!r} and 'cards'" in said


def test_a_hugging_face_set_of_images_is_read_from_memory_and_from_parquet():
    images = [picture(kind, 0) for kind in range(2)]
    rows = datasets.Dataset.from_dict({"image": images, "label": ["x", "y"]})
    rows.to_parquet("a.parquet")
    for source in (rows, "a.parquet"):
        for found in (read_examples(source, Layout()).items, Queries(source, "images", Layout()).items()):
            assert [image.tobytes() for image in found] == [image.tobytes() for image in images]
