"""Reading text files in their usual encodings, and drawing batches from them."""

import codecs
import json
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import torch
from support.files import write_texts

from bilevel_tasks import TextSources
from bilevel_tasks.text import sources
from bilevel_tasks.text.weights import normalised_weights

LINES = [f"Línia {number}: ça, 日本語 \U0001f600\u2028 " + "mot " * number for number in range(40)]
CLEAN = "\n".join(LINES) + "\n"
RECORDS = "".join(json.dumps({"id": 1, "text": line}, ensure_ascii=False) + "\n" for line in LINES)
FIT = "fit", "--config=mixture", "--data.root=text"


def prepared(**settings):
    data = TextSources("text", context=8, cache_dir="cache", **settings)
    data.setup("fit")
    return data


@pytest.mark.parametrize(
    "content",
    [
        {"own.txt": CLEAN.encode()},
        {"own.TXT": codecs.BOM_UTF8 + CLEAN.encode()},
        {"own.txt": CLEAN.replace("\n", "\r\n").encode("utf-16")},
        {"own.txt": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be")},
        {"own.txt": CLEAN.replace("\n", "\r").encode("utf-32")},
        {"own.txt": CLEAN.replace("\n", "\r\n").removesuffix("\r\n").encode()},
        {"own.jsonl": RECORDS.replace("\n", "\r\n\r\n").encode("utf-16")},
        {"own.jsonl": "\n".join("\ufeff" + json.dumps({"text": line + "\r\n"}) for line in LINES).encode()},
        {
            "own/a.txt": LINES[0].encode("utf-8-sig"),
            "own/b/c.jsonl": RECORDS.partition("\n")[2].encode(),
            "own/.x": b"x",
        },
    ],
    ids=range(9),
)
def test_every_form_gives_the_same_tokens_and_the_same_pieces(content, monkeypatch):
    monkeypatch.setattr(
        "bilevel_lightning.storage.text._BLOCK", 7
    )  # so that blocks end inside characters and line endings
    monkeypatch.setattr(sources, "_CHUNK_CHARS", 100)
    write_texts(Path("text"))
    for name, written in content.items():
        Path("text/train", name).parent.mkdir(parents=True, exist_ok=True)
        Path("text/train", name).write_bytes(written)
    text = prepared().texts["own"]
    assert (text.array.tobytes(), text.size) == (f"\n{CLEAN}".encode(), len(CLEAN.encode()))
    Path("clean.txt").write_text(CLEAN)
    own = sources.named_texts(Path("text/train"))["own"]
    assert list(sources.pieces(own, "text")) == list(sources.pieces([Path("clean.txt")], "text"))


def test_text_is_tokenised_once_in_little_memory_and_again_when_it_changes():
    write_texts(Path("text"))
    Path("text/train/long.txt").write_bytes(b"no line break " * 2**21)
    tracemalloc.start()
    first = prepared()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < first.texts["long"].size / 3
    stamp = first.texts["long"].path.stat().st_mtime_ns
    Path("text/train/near.txt").write_text("something else")
    second = prepared()
    assert second.texts["long"].path.stat().st_mtime_ns == stamp
    assert second.texts["near"].count == 15
    assert first.fingerprint() != second.fingerprint()


def test_the_targets_own_training_text_is_no_source_and_other_files_are_named():
    write_texts(Path("text"))
    Path("text/train/more.json").write_text("[]")
    with pytest.warns(UserWarning, match="are left out: more.json"):
        assert list(prepared().texts) == ["=far", "near", "other"]


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("train/own.txt", b"", "'own' in text/train is empty. Add text to it, or remove it"),
        ("train/own.txt", codecs.BOM_UTF8 + b" \r\n" * 99, "is empty"),
        ("train/own/.hidden", b"x" * 99, "is empty"),
        ("train/own.txt", b"short", "6 tokens, fewer than one window of"),
        ("val/catalan.txt", b"short", "lower `data.context`"),
        (
            "train/own.txt",
            "a\nb\nçà".encode("cp1252"),
            "Line 3 of text/train/own.txt is not UTF-8. It may be in a legacy",
        ),
        ("train/own.txt", "çà".encode("utf-16-le"), "UTF-16 without a byte-order mark"),
        ("train/own.txt", "çà".encode("utf-16")[:-1], "cut short"),
        ("train/own.jsonl", b'{"text": "a"}\n{"text": ', "Line 2 of text/train/own.jsonl is no JSON"),
        ("train/own.jsonl", b'{"text": "\\ud83d"}', "half a character"),
        ("train/own.jsonl", b'{"body": "a"}', "which has 'body'. Mend it, or set `data.field`"),
        ("train/near.jsonl", b"", "two texts named 'near'"),
    ],
    ids=range(12),
)
@pytest.mark.slow
def test_a_bad_text_is_explained(name, content, words, refused):
    path = write_texts(Path("text")) / name
    path.parent.mkdir(exist_ok=True)
    path.write_bytes(content)
    assert words in refused(*FIT)


@pytest.mark.parametrize(
    ("argument", "words"),
    [
        (
            "--data.target=catalna",
            "no text for the target 'catalna'. Add catalna.txt there, or set `data.target` to one of: catalan",
        ),
        ("--data.root=text/train", "There is no folder text/train/"),
        ('--model.weights={"catalan": 1}', "'catalan', which is no source"),
        ('--model.weights={"near": -1}', "0 or more"),
        ('--model.weights={"near": 0}', "gives no source a weight"),
        ("--model.weights=text/val/catalan.txt", "no column `source`"),
    ],
)
@pytest.mark.slow
def test_a_bad_setting_is_explained(argument, words, refused):
    write_texts(Path("text"))
    assert words in refused(*FIT, argument)


@pytest.mark.parametrize(
    "content",
    ["source,weight\n'=a,1\nb,3\n", "My mixture\r\n\r\nWeight;Source;\r\n0,25;=a;\r\n;;\r\n75%; b ;"],
)
def test_a_mixture_file_as_spreadsheets_save_it(content):
    Path("mixture.csv").write_text(content, "utf-16")
    assert normalised_weights("mixture.csv", ["=a", "b", "c"]) == [0.25, 0.75, 0]


@pytest.mark.parametrize("count", [2, 3, 8])
def test_the_even_batch_weighs_each_source_by_one(count):
    write_texts(Path("text"))
    source, totals = prepared()._source("lower"), torch.zeros(3).double()
    for position in range(600):
        batch = source.load(source.draw(count, position, 0), 0)
        assert batch["source"].bincount(minlength=3).diff().abs().max() <= 1
        totals.index_add_(0, batch["source"], batch["factor"] / count)
    assert (totals / 600).tolist() == pytest.approx([1] * 3, abs=0.1 if count < 3 else 1e-9)


def test_a_plain_batch_follows_the_mixture_and_reaches_every_window():
    write_texts(Path("text"))
    for name in ("=far", "near", "other"):
        Path(f"text/train/{name}.txt").write_text(name[0] * 9)
    mixed, seen = prepared().mixed, set()
    for position in range(20):
        windows = mixed.windows(mixed.draw(8, position, 0), np.array([0.25, 0, 0.75]))
        assert bytes(windows[:, 1].tolist()) == b"==oooooo"
        seen |= {bytes(window) for window in windows[2:].tolist()}
    assert seen == {b"\noooooooo", b"ooooooooo", b"oooooooo\n"}
