"""Omniglot and the rendered letters."""

import hashlib
import http.server
import threading
import unicodedata
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from support.files import picture
from torchvision import datasets

import bilevel_lightning as bl
from bilevel_tasks import Glyphs, Omniglot
from bilevel_tasks.fewshot import glyphs, omniglot

HALVES = ("images_background", "images_evaluation")


@pytest.mark.slow
def test_the_standard_split_of_the_real_omniglot(real_data):
    data = Omniglot(str(real_data / "omniglot"), download=False)
    data.setup("fit")
    assert {part: len(classes) for part, classes in data.parts.items()} == {"train": 1028, "val": 172, "test": 423}
    assert data.store.pixels.shape == (32460, 1, 28, 28)
    assert np.median(data.store.pixels[::50]) == 0
    assert {"train/Gurmukhi/character41", "test/Gurmukhi/character42"} <= set(data.store.names)
    assert data.samplers["test"].episode_sampler.views == 4


@pytest.fixture
def miniature(monkeypatch):
    """An Omniglot of one character in each half: unpacked in `unpacked`, and as archives in `served`."""
    monkeypatch.setattr(omniglot, "_CHARACTERS", dict.fromkeys(HALVES, 1))
    Path("served").mkdir()
    for kind, (half, alphabet) in enumerate(zip(HALVES, ("Hebrew", "Keble"), strict=True)):
        folder = Path("unpacked", half, alphabet, "character01")
        folder.mkdir(parents=True)
        with zipfile.ZipFile(f"served/{half}.zip", "w") as archive:
            archive.writestr(f"__MACOSX/{half}/._01.png", "litter")
            for number in range(20):
                picture(kind, number).convert("1").save(folder / f"{number:02}.png")
                archive.write(folder / f"{number:02}.png", folder.relative_to("unpacked") / f"{number:02}.png")
        digest = hashlib.md5(Path(f"served/{half}.zip").read_bytes()).hexdigest()
        monkeypatch.setitem(datasets.Omniglot.zips_md5, half, digest)


@pytest.fixture
def server(miniature):
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=Path("served").absolute())
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as running:
        threading.Thread(target=running.serve_forever, args=(0.02,)).start()
        yield f"http://127.0.0.1:{running.server_port}"
        running.shutdown()


def store_of(root, **settings):
    data = Omniglot(root, cache_dir="cache", **settings)
    data.prepare_data()
    return data.store


def test_downloaded_archives_and_unpacked_folders_are_the_same(server):
    downloaded, unpacked = store_of("new", url=server), store_of("unpacked", download=False)
    assert downloaded.names == unpacked.names == ["val/Hebrew/character01", "test/Keble/character01"]
    assert downloaded.checksum == unpacked.checksum


@pytest.mark.parametrize("other", ["cats/1.png", "notes.txt", ".git/HEAD"])
def test_nothing_is_downloaded_among_other_files(other, server, refused):
    Path("mine", other).parent.mkdir(parents=True)
    Path("mine", other).touch()
    before = sorted(Path("mine").rglob("*"))
    message = refused("prepare", "--config=omniglot", "--data.root=mine", f"--data.url={server}")
    assert f"mine holds {Path(other).parts[0]} and no images_background" in message
    assert sorted(Path("mine").rglob("*")) == before


def test_a_missing_half_is_downloaded_beside_the_other(server):
    store_of("new", url=server)
    Path("new/images_evaluation.zip").unlink()
    assert len(store_of("new", url=server).names) == 2


@pytest.mark.parametrize(("page", "words"), [(None, "404"), ("<html>Sign in</html>", "wrong checksum")])
def test_a_failed_download_leaves_nothing_behind(page, words, server, refused):
    archive = Path("served/images_background.zip")
    archive.write_text(page) if page else archive.unlink()
    message = refused("fit", "--config=omniglot", "--data.root=new", f"--data.url={server}")
    assert words in message
    assert "Put images_background.zip" in message
    assert not list(Path("new").rglob("*.zip"))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda content: b"\n<!DOCTYPE html>", "it is a web page"),
        (lambda content: content[: len(content) // 2], "is damaged"),
        (lambda content: content.replace(b"IDAT", b"TADI", 1), "is damaged: Bad CRC"),
    ],
)
def test_a_damaged_archive_is_named(damage, words, miniature):
    archive = Path("served/images_evaluation.zip")
    archive.write_bytes(damage(archive.read_bytes()))
    with pytest.raises(bl.BilevelError, match=f"images_evaluation.zip.*{words}"):
        store_of("served", download=False)


def test_an_incomplete_folder_is_named(miniature):
    Path("unpacked/images_evaluation/Keble/character01/07.png").unlink()
    with pytest.raises(bl.BilevelError, match="Keble/character01 has 19 drawings"):
        store_of("unpacked", download=False)


@pytest.mark.slow
def test_look_alikes_do_not_cross_the_split():
    data = Glyphs()
    data.prepare_data()
    parts = {chr(int(name.partition("U+")[2], 16)): name.partition("/")[0] for name in data.store.names}
    assert min(map(len, data.parts.values())) > 100
    assert len({unicodedata.name(letter, "?").split()[0] for letter in parts}) >= 4  # scripts
    for family in ("AΑАÄ", "oοоօóO", "EΕЕЁËé", "pрρPΡР", "HΗН", "BΒВ", "xхXΧХ", "KΚК"):
        assert len({parts[letter] for letter in family if letter in parts}) == 1, family
    pairs = glyphs.look_alikes(glyphs.render_letters())
    assert ("A", "Α") in pairs
    assert not [pair for pair in pairs if set(pair) <= parts.keys()]
