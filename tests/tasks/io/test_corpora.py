"""Corpora as they are shipped."""

import bz2
import gzip
import importlib
import io
import json
import lzma
import sys
from pathlib import Path

import pyarrow
import pyarrow.parquet
import pytest
from support.files import write_texts

import bilevel_lightning as bl
from bilevel_tasks import TextSources
from bilevel_tasks.text.sources import named_texts, pieces

zstd = importlib.import_module("compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd")
TEXTS = ["one\ntwo", None, "drei é"]
CLEAN = "one\ntwo\ndrei é\n"
LINES = "".join(json.dumps({"id": 1, "body": text}) + "\n" for text in TEXTS).encode()


def parquet(**columns):
    pyarrow.parquet.write_table(pyarrow.table(columns), content := io.BytesIO())
    return content.getvalue()


SHIPPED = {
    "a.md": CLEAN.encode(),
    "a.txt.gz": gzip.compress(CLEAN.encode("utf-16")),
    "a.json.gz": gzip.compress(LINES[:9]) + gzip.compress(LINES[9:]),
    "a.jsonl.zst": zstd.compress(LINES),
    "a.JSONL.bz2": bz2.compress(LINES),
    "a.ndjson.xz": lzma.compress(LINES.replace(b"null", b"NaN")),
    "a.json": json.dumps([{"body": text} for text in TEXTS], indent=1).encode(),
    "a/columns.json": json.dumps({"body": dict(enumerate(TEXTS))}).encode(),
    "a.parquet": parquet(id=[1, 2, 3], body=TEXTS),
}


def read(name, content):
    (file := Path("part", name)).parent.mkdir(parents=True)
    file.write_bytes(content)
    return "".join(pieces(named_texts(Path("part"), "body")["a"], "body"))


@pytest.mark.parametrize("name", SHIPPED)
def test_each_form_gives_the_same_text(name):
    assert read(name, SHIPPED[name]) == CLEAN


@pytest.mark.parametrize("name", [name for name in SHIPPED if not name.endswith((".md", ".json"))])
def test_a_file_that_was_cut_is_named(name):
    with pytest.raises(bl.BilevelError, match=f"{name} is damaged or cut short"):
        read(name, SHIPPED[name][:-9])


def test_sheets_are_corpora_except_for_a_run_that_began_without_them():
    assert read("a.CSV", 'My texts\r\n\r\nid;Body\r\n1;"one\r\ntwo"\r\n2;\r\n3;drei é'.encode()) == CLEAN
    Path("part/sizes.csv").write_text("name,size\na,3\n")
    with pytest.warns(UserWarning, match=r"left out: sizes\.csv"):
        assert [*named_texts(Path("part"), "body")] == ["a"]
    with pytest.warns(UserWarning, match=r"left out: a\.CSV"):
        assert not named_texts(Path("part"), "body", formats=2)


def test_a_missing_column_is_named():
    with pytest.raises(bl.BilevelError, match=r"no column `body`; its columns are 'id', 'text'.*data\.field"):
        read("a.parquet", parquet(id=[1], text=["a"]))


def test_what_is_passed_over_is_named_and_an_earlier_run_keeps_its_sources():
    root = write_texts(Path("text"))
    plain = [*named_texts(root / "train")]
    for name, content in {"README.md": b"a", "state.json": b"{}", "a.pdf": b"", f"{plain[0]}.txt.gz": b""}.items():
        (root / "train" / name).write_bytes(content)
    (root / "train/web.txt.gz").write_bytes(gzip.compress(b"some words\n"))
    with pytest.warns(UserWarning, match=f"left out: {plain[0]}.txt.gz, README.md, a.pdf, state.json$"):
        assert [*named_texts(root / "train")] == [*plain, "web"]
    data = TextSources(str(root))
    data.follow({"seed": 0, "fingerprint": ""}, training=True)
    with pytest.warns(UserWarning, match="web.txt.gz"):
        assert "web" not in data.source_files()
