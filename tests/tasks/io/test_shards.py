"""The index gives back the very bytes that tarfile and pyarrow wrote, and names the shards that are missing or cut."""

import json
import os
import pickle
import tarfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from support.image_forms import write_parquet, write_saved, write_tar, write_tars

import bilevel_lightning as bl
from bilevel_tasks.io.listing import Listing, is_image
from bilevel_tasks.io.records.columns import LABEL, Column
from bilevel_tasks.io.shards import index, pages
from bilevel_tasks.io.shards.finding import find_shards, require_complete

SAMPLES = [(f"{number:03}.jpg", bytes([number]) * (20 * number + 1), f"c{number % 3}") for number in range(30)]


def indexed(root, image=None, label=None, listing=None):
    require_complete(shards := find_shards(Path(root), is_image), Path(root))
    column = Column(LABEL, "--data.label_column").named(label)
    return index.shard_classes(shards, image, column, Path("cache"), listing or Listing())


def contents(classes):
    return {name: [images.read(at)[1] for at in range(len(images))] for name, images in classes.items()}


def by_class(samples):
    return {name: [content for _, content, label in samples if label == name] for name in {row[2] for row in samples}}


def mixed_values():
    """Bytes that do and do not compress, of less and more than Snappy's block, with repeats."""
    rng = np.random.default_rng(0)
    values = [b"header" * 30 + rng.bytes(size) + b"ab" * (size // 9) for size in rng.integers(1, 40_000, 60)]
    return [*values[:40], rng.bytes(200_000), None, b"", values[3], values[39], *values[40:], values[-1]]


@pytest.mark.parametrize("compression", ["none", "snappy", "zstd", "gzip", "lz4"])
@pytest.mark.parametrize(
    "settings",
    [
        {"row_group_size": 25},
        {"write_batch_size": 4, "dictionary_pagesize_limit": 300_000, "data_page_size": 200_000},
        {"use_dictionary": False, "data_page_version": "2.0", "write_batch_size": 9, "write_page_checksum": True},
        {"use_dictionary": False, "column_encoding": {"image": "DELTA_LENGTH_BYTE_ARRAY"}},
    ],
)
def test_every_layout_of_parquet_gives_back_its_values(compression, settings):
    values = mixed_values()
    table = pa.table({"label": ["a"] * len(values), "image": pa.array(values, pa.binary())})
    pq.write_table(table, "set.parquet", compression=compression, **settings)
    classes = indexed("set.parquet")
    assert contents(classes) == {"a": [value or b"" for value in values]}
    rows = classes["a"].index.rows
    if compression in ("none", "snappy"):
        assert (rows["unpacked"] <= rows["size"].astype(int) + 2**17).all(), "an image costs no row group"


def test_a_snappy_stream_that_refers_to_an_earlier_block_is_read_whole():
    literal = np.random.default_rng(0).bytes(2**16)
    stream = b"\x88\x80\x04" + b"\xf4\xff\xff" + literal + bytes([7 << 2 | 2, 8, 0])
    page = pages._page(stream, 0, 1, 2**16 + 8)
    assert page.content == literal + literal[-8:] == pa.decompress(stream, 2**16 + 8, "snappy", asbytes=True)
    assert page.place(2**16, 8).unpacked == 2**16 + 8


@pytest.mark.parametrize("form", [tarfile.USTAR_FORMAT, tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_every_kind_of_tar_gives_back_its_files(form):
    folder = "./" + "é" * 55
    members = [(f"{folder}/{name}", content) for name, content, _ in SAMPLES[::-1]] + [(f"{folder}/._000.jpg", b"x")]
    members += [(f"{folder}/{name[:3]}.json", json.dumps({"kind": label}).encode()) for name, _, label in SAMPLES]
    write_tar("set.tar", members, format=form)
    assert contents(indexed("set.tar", label="kind")) == by_class(SAMPLES)
    with pytest.raises(bl.BilevelError, match=r"no column `label`; its columns are 'kind'.*--data\.label_column"):
        indexed("set.tar")


def test_archives_of_class_folders_and_of_one_class_each():
    for name, content, label in SAMPLES:
        Path("loose", label).mkdir(parents=True, exist_ok=True)
        Path("loose", label, name).write_bytes(content)
    os.link("loose/c0/000.jpg", "loose/c0/999.jpg")
    with tarfile.open("folders.tar", "w") as archive:
        archive.add("loose")
    assert contents(indexed("folders.tar")) == by_class([*SAMPLES, SAMPLES[0]])
    Path("synsets").mkdir()
    for synset in ("n01440764", "n01443537", "n01484850"):
        write_tar(f"synsets/{synset}.tar", [(f"{synset}_1.JPEG", synset.encode())])
    assert contents(indexed("synsets"))["n01443537"] == [b"n01443537"]


def test_a_sample_with_two_images_needs_the_extension():
    write_tar("set.tar", [("a.jpg", b"photo"), ("a.mask.png", b"mask"), ("a.cls", b"1")])
    with pytest.raises(bl.BilevelError, match=r"a\.jpg and a\.mask\.png .* `--data\.file_column`"):
        indexed("set.tar")
    assert contents(indexed("set.tar", image="mask.png")) == {"1": [b"mask"]}


@pytest.mark.parametrize("write", [write_tars, write_parquet])
def test_numbered_classes_are_in_numerical_order_and_unlabelled_images_are_counted(write):
    samples = [(f"{number}.jpg", b"image", number) for number in range(12)]
    listing, missing = Listing(), "" if write is write_tars else None
    classes = indexed(write(Path("set"), [*samples, ("x.jpg", b"image", missing)]), listing=listing)
    assert [*classes] == [str(number) for number in range(12)]
    assert "without a label: 1," in listing.warnings[0]


@pytest.mark.parametrize("write", [write_tars, write_parquet, pytest.param(write_saved, marks=pytest.mark.slow)])
def test_a_missing_or_cut_shard_is_named(write):
    root = write(Path("set"), SAMPLES)
    assert contents(indexed(root)) == by_class(SAMPLES)
    first, second, last = find_shards(root, is_image)
    whole = second.read_bytes()
    for size in (0, 700, 1024, len(whole.rstrip(b"\0")) - 3):
        second.write_bytes(whole[:size])
        os.truncate(last, 100)
        with pytest.raises(bl.BilevelError, match=rf"(?s){second.name} is cut short.*{last.name} is cut short"):
            indexed(root)
    second.unlink()
    with pytest.raises(bl.BilevelError, match=rf"{second.name} is missing"):
        indexed(root)
    assert sum(map(len, indexed(first).values())) == 10


def test_patterns_name_the_shards_to_use():
    write_tars(Path("set"), SAMPLES)
    assert sum(map(len, indexed("set/train-{0000..0001}.tar").values())) == 20
    with pytest.raises(bl.BilevelError, match=r"train-0003\.tar is missing"):
        indexed("set/train-{0000..0003}.tar")
    Path("set/train-0001.tar").unlink()
    assert sum(map(len, indexed("set/train-000[02].tar").values())) == 20
    with pytest.raises(bl.BilevelError, match=r"train-0001\.tar is missing"):
        indexed("set/train-*.tar")
    with pytest.raises(bl.BilevelError, match="matches no"):
        indexed("set/val-*.tar")
    write_parquet(Path("other"), SAMPLES).joinpath("train-00002-of-00003.parquet").unlink()
    with pytest.raises(bl.BilevelError, match=r"train-00002-of-00003\.parquet is missing"):
        indexed("other")


def test_a_compressed_archive_and_a_missing_column_are_explained():
    with tarfile.open("set.tar.gz", "w:gz"):
        pass
    with pytest.raises(bl.BilevelError, match="gunzip"):
        indexed("set.tar.gz")
    with pytest.raises(bl.BilevelError, match="no column `species`; its columns are 'image', 'label'"):
        indexed(write_parquet(Path("set"), SAMPLES), label="species")


def test_the_index_is_mapped_reused_and_rebuilt():
    root = write_tars(Path("set"), SAMPLES)
    found = indexed(root)["c0"].index
    assert isinstance(found.rows.base, np.memmap)
    assert found.rows.itemsize <= 16
    assert b"numpy" not in pickle.dumps(found)
    written = found.path.stat().st_mtime_ns
    assert indexed(root)["c0"].index.path.stat().st_mtime_ns == written
    write_tars(root, SAMPLES[:9])
    assert contents(indexed(root)) == by_class(SAMPLES[:9])


@pytest.mark.parametrize("write", [write_tars, write_parquet])
@pytest.mark.slow
def test_processes_build_the_same_index(write, monkeypatch):
    monkeypatch.setattr(index, "_MIN_PARALLEL_BYTES", 0)
    monkeypatch.setattr(index, "usable_cores", lambda: 2)
    root = write(Path("set"), SAMPLES)
    assert contents(indexed(root)) == by_class(SAMPLES)
    os.truncate(find_shards(root, is_image)[1], 100)
    with pytest.raises(bl.BilevelError, match=r"^\S+0001\S+ is cut short"):
        indexed(root)
