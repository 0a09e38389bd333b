"""The one reader of tables, on files and objects that other libraries have made."""

import csv
import io
import json
import warnings
from pathlib import Path

import datasets
import openpyxl
import pandas
import pyarrow
import pyarrow.parquet
import pytest

import bilevel_lightning as bl
from bilevel_tasks.io.records.columns import LABEL, TEXT, Column, MissingColumnError
from bilevel_tasks.io.records.tables import Table
from bilevel_tasks.selection.rows import read_rows

COLUMNS = {"id": [7, 8, 9], "text": ['a, "b"; c', "two\nlines\té", "007"], "label": [-1, 1, 1]}
CELLS = [[text, str(label)] for text, label in zip(COLUMNS["text"], COLUMNS["label"], strict=True)]
FRAME = pandas.DataFrame(COLUMNS)
SAVED = {
    "a.csv": FRAME.to_csv,
    "a.TSV": lambda path: FRAME.to_csv(path, sep="\t", lineterminator="\r\n"),
    "bars.csv": lambda path: FRAME.to_csv(path, sep="|", index=False, quoting=csv.QUOTE_ALL),
    "a.csv.gz": FRAME.to_csv,
    "a.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "lines.json": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "lists.json": lambda path: path.write_text(json.dumps(COLUMNS)),
    "wrapped.json": lambda path: path.write_text(
        json.dumps({"version": 1, "rows": FRAME.to_dict("records")}, indent=1)
    ),
    **{
        f"{orient}.json": lambda path: FRAME.to_json(path, orient=path.stem)
        for orient in ("records", "columns", "index", "split", "table")
    },
    "a.parquet": FRAME.to_parquet,
    "a.xlsx": lambda path: FRAME.to_excel(path, startrow=2, startcol=1),
}


def cells(source):
    return [row for _, row in Table(source, [Column(TEXT), Column(LABEL)])]


def texts(content, name="a.csv"):
    Path(name).write_text(content)
    return [text for _, (text,) in Table(Path(name), [Column(TEXT)])]


@pytest.mark.parametrize("name", SAVED)
def test_every_format_gives_the_same_cells_and_writes_a_part_of_itself(name):
    SAVED[name](path := Path(name))
    assert cells(path) == CELLS
    table = Table(path, [Column(TEXT)])
    table.write_part(part := Path(f"part{table.suffix}"), {0, 2})
    assert cells(part) == CELLS[::2]
    assert [row for _, row in Table(part, [Column(["id"])])] == [["7"], ["9"]]


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl", "columns.json", "a.parquet", "a.xlsx"])
def test_a_missing_column_is_named_with_those_that_there_are(name):
    SAVED[name](path := Path(name))
    with pytest.raises(MissingColumnError, match=f"{name} has no column `body`.* 'id', 'text', 'label'.*--column"):
        Table(path, [Column(["body"], "--column")])


@pytest.mark.parametrize(
    "make",
    [dict, pandas.DataFrame, pyarrow.table, datasets.Dataset.from_dict, lambda _: FRAME.to_dict("records")],
    ids=range(5),
)
def test_a_table_in_memory_gives_the_same_cells(make):
    assert cells(make(COLUMNS)) == CELLS


def test_a_hugging_face_set_gives_its_own_order_and_the_names_of_its_classes():
    features = datasets.Features(text=datasets.Value("string"), label=datasets.ClassLabel(names=["no", "yes"]))
    rows = datasets.Dataset.from_dict({"text": ["a", "b", "c"], "label": [1, -1, 0]}, features).select([2, 1, 0])
    rows.to_parquet("a.parquet")
    assert cells(rows) == cells(Path("a.parquet")) == [["c", "no"], ["b", ""], ["a", "yes"]]
    with pytest.raises(bl.BilevelError, match=r"the splits \['train'\]"):
        cells(datasets.DatasetDict(train=rows))


def test_missing_cells_are_empty_and_uneven_columns_are_refused():
    frame = pandas.DataFrame({"text": ["a", None], "label": pandas.array([None, 2], "Int64")})
    assert cells(frame) == [["a", ""], ["", "2"]]
    with pytest.raises(bl.BilevelError, match="the lengths"):
        cells({"text": ["a", "b"], "label": ["x"]})


@pytest.mark.parametrize(
    ("content", "wanted"),
    [
        ("id,type,message\n0,text,rain\n1,text,sun\n", ["rain", "sun"]),
        ("message\nrain\ntext\nsun, text\n", ["rain", "text", "sun, text"]),
        ("text\ncall, text, or write\nrain\nsun\n", ["call, text, or write", "rain", "sun"]),
        ("Message\n\nid,text\n0,rain\n1,sun\n", ["rain", "sun"]),
        ("My queries\ntext\nrain\nsun\n", ["rain", "sun"]),
        ("Tickets, May\nid,text\n0,rain\n1,sun\n", ["rain", "sun"]),
        ("By;Anna\nOn;Monday\n\nticket;text\n0;rain\n1;sun\n", ["rain", "sun"]),
        ("text;Price, net, in euros\nrain;1,5\nsun;2\n", ["rain", "sun"]),
        ('id,"Price\n(net)",text\n0,1,rain\n', ["rain"]),
    ],
)
def test_the_header_is_the_first_row_that_fits(content, wanted):
    assert texts(content) == wanted


@pytest.mark.parametrize(
    "content",
    [
        "id,type,body\n0,text,rain\n1,image,sun\n",
        "id,type,body\n\n0,text,rain\n\n1,text,sun\n",
        ",type,body\n0,text,rain\n1,image,sun\n",
        "body\nrain\nmessage\nsun\n",
        "body\ncall, text, or write\nrain\nsun\n",
    ],
)
def test_a_row_of_data_is_not_taken_for_the_header(content):
    with pytest.raises(MissingColumnError):
        texts(content)


QUOTATIONS = ['"rain is coming, she said', "song album", 'the single on 12"', "sun"]


@pytest.mark.parametrize("separator", "\t|")
def test_a_quotation_in_a_table_that_quotes_nothing_hides_no_rows(separator):
    with pytest.warns(UserWarning, match="Lines 2 to 4 of a.tsv .* read as rows"):
        rows = [f"{number}{separator}{text}\n" for number, text in enumerate(["text", *QUOTATIONS])]
        assert texts("".join(rows), "a.tsv") == QUOTATIONS


def test_rows_that_a_quotation_may_hide_in_a_csv_are_named():
    with pytest.warns(UserWarning, match="Lines 2 to 4 of a.csv .* read as one row"):
        texts('id,text\n0,"rain\n1,song\n2,on 12"\n')


@pytest.mark.parametrize("separator", "\t,")
def test_quoted_line_breaks_and_separators_stay_in_their_cell(separator):
    wanted = ["def f():\n\treturn 1", "Hello\nthanks, Bob", '"quoted"']
    csv.writer(content := io.StringIO(), delimiter=separator).writerows([("id", "text"), *enumerate(wanted)])
    with warnings.catch_warnings(action="error"):
        assert texts(content.getvalue()) == wanted


def test_the_sheet_with_the_columns_is_read_below_its_title():
    workbook = openpyxl.Workbook()
    workbook.active.append(["Notes on this file"])
    for name, state in (("old", "hidden"), ("new", "visible")):
        (sheet := workbook.create_sheet(name)).sheet_state = state
        for row in (["Tickets"], [], ["Text ", "LABEL"], [name, 3], [], [12, True]):
            sheet.append(row)
    workbook.save("a.xlsx")
    assert list(Table(Path("a.xlsx"), [Column(TEXT), Column(LABEL)])) == [(4, ["new", "3"]), (6, ["12", "true"])]


@pytest.mark.parametrize("name", ["a.parquet", "a.xlsx"])
def test_a_file_that_was_cut_is_named(name):
    SAVED[name](path := Path(name))
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(bl.BilevelError, match=f"{name} is damaged or cut short"):
        cells(path)


def test_selection_reads_chats_from_parquet_and_from_memory():
    chats = pandas.DataFrame({"messages": [[{"role": "user", "content": "Hi"}, {"role": "assistant", "content": "é"}]]})
    chats.to_parquet("a.parquet")
    for source in (Path("a.parquet"), pandas.read_parquet("a.parquet")):
        assert [(row.prompt, row.answer) for row in read_rows(source, "data.train").rows] == [("Hi", "é")]
    with pytest.raises(bl.BilevelError, match="no known columns; its columns are 'a', 'b'"):
        read_rows({"a": [1], "b": [2]}, "data.train")
