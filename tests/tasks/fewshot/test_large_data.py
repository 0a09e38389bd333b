"""The same data gives the same run in every form, whether it is cached or decoded when it is read."""

import itertools
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import torch
from PIL import Image
from support.commands import assert_same_run, checkpoint, finish, launch, start
from support.files import write_classes
from support.image_forms import hugging_face_set, samples_of, write_parquet, write_saved, write_tar, write_tars
from support.problems import mishap

import bilevel_lightning as bl
from bilevel_tasks import ImageFolder, ImageFormat, TextEpisodes
from bilevel_tasks.fewshot import folders

NAMES = [f"class {letter}" for letter in "abcdefghij"]


def write_exported(folder, samples):
    (folder / "data").mkdir(parents=True)
    (folder / "README.md").write_text("A card.")
    hugging_face_set(samples).to_parquet(folder / "data/train-00000-of-00001.parquet")
    return folder


FORMS = {
    "folders": lambda *_: Path("loose"),
    "tar": write_tars,
    "parquet": write_parquet,
    "saved": write_saved,
    "exported": write_exported,
}
QUICK = ["folders", "tar", "parquet"]


@pytest.fixture
def loose():
    return write_classes(Path("loose"), NAMES, count=6)


def in_form(form):
    return FORMS[form](Path(form), samples_of(Path("loose")))


def opened(root, state=None, **settings):
    settings = {"image": ImageFormat(size=12), "ways": 2, "queries": 2, "cache_dir": "cache"} | settings
    data = ImageFolder(root=root if isinstance(root, list) else str(root), **settings)
    if state:
        data.follow(state, training=False)
    data.setup("fit")
    return data


def episodes(data, count=8):
    return [data.samplers[part](np.random.default_rng(seed)) for part in data.parts for seed in range(count)]


def classes_in(data, part):
    return {data.store.names[index] for index in data.parts[part]}


@pytest.mark.parametrize("cache", [True, False])
@pytest.mark.parametrize(
    "form", [*QUICK, *(pytest.param(form, marks=pytest.mark.slow) for form in ("saved", "exported"))]
)
def test_every_form_gives_the_episodes_of_class_folders(loose, form, cache):
    found = opened(in_form(form), cache=cache, turns=True, cache_dir="own")
    assert bool([*Path("own").glob("*.pixels")]) == cache
    torch.testing.assert_close(episodes(found), episodes(opened(loose, turns=True)), rtol=0, atol=0)
    assert found.state_dict() == opened(loose, cache=cache).state_dict()
    assert found.state_dict()["signatures"] == opened(loose).state_dict()["signatures"]


@pytest.mark.parametrize("cache", [True, False])
def test_images_of_twelve_bits_in_shards_are_scaled_like_loose_ones(loose, cache):
    for path in loose.glob("*/*"):
        with Image.open(path) as image:
            values = np.asarray(image.convert("L")).astype(np.uint16) * 16
        Image.fromarray(values).save(path)
    found = opened(in_form("parquet"), cache=cache)
    assert found.image.range == (0, 4095)
    torch.testing.assert_close(episodes(found), episodes(opened(loose)), rtol=0, atol=0)


def test_the_shards_names_give_the_parts(loose):
    samples = samples_of(loose)
    for part, names in (("train", NAMES[:6]), ("validation", NAMES[6:8]), ("test", NAMES[8:])):
        write_parquet(Path("set/data"), [sample for sample in samples if sample[2] in names], part)
    assert classes_in(opened("set"), "val") == {f"val/{name}" for name in NAMES[6:8]}
    write_parquet(Path("set/data"), samples, "train")
    with pytest.raises(bl.BilevelError, match=r"in both the train and the val part.*train-\*\.parquet"):
        opened("set")
    assert opened("set/data/train-*.parquet").fingerprint() == opened(loose).fingerprint()
    shutil.copytree("set/data", "set/small")
    with pytest.raises(bl.BilevelError, match="two versions of the data"):
        opened("set")


def test_an_archive_beside_class_folders_is_not_read(loose):
    fingerprint = opened(loose).fingerprint()
    write_tar(loose / "backup.tar", [])
    assert opened(loose).fingerprint() == fingerprint


def test_a_large_set_gets_no_cache_unless_its_run_had_one(loose, monkeypatch):
    before = opened(loose).state_dict()
    released = {key: value for key, value in before.items() if key not in ("images", "cached")}
    monkeypatch.setattr(folders, "_ALWAYS_CACHED_IMAGES", 10)
    assert opened(loose).state_dict()["cached"]
    for limit, value in (("_MAX_CACHED_BYTES", 60 * 3 * 12**2 - 1), ("_MAX_CACHED_IMAGES", 59)):
        with monkeypatch.context() as patch:
            patch.setattr(folders, limit, value)
            assert "The images are decoded when they are read" in opened(loose).describe()
            assert opened(loose, before).state_dict() == opened(loose, released).state_dict() == before
            assert not opened(write_classes(Path(limit), list("klmnopqrst"), 6), released).state_dict()["cached"]


def test_a_cache_that_the_disk_cannot_hold_is_refused_at_once(loose):
    with pytest.raises(bl.BilevelError, match=r"would take 180,000\.0 GB.*--data\.cache false"):
        opened(loose, image=ImageFormat(size=10**6))


@pytest.mark.parametrize("form", QUICK)
def test_the_cache_leaves_out_and_counts_unreadable_images(loose, form):
    clean = opened(loose).fingerprint()
    (loose / NAMES[0] / "empty.png").touch()
    (loose / NAMES[7] / "1 cut.png").write_bytes((loose / NAMES[7] / "1.png").read_bytes()[:200])
    root = in_form(form)
    for _ in range(2):
        with pytest.warns(UserWarning, match="not decoding: 2"):
            data = opened(root)
        assert data.fingerprint() == clean
        assert any("not decoding: 2" in line for line in data.describe())


@pytest.mark.filterwarnings("ignore:.*cannot be read as an image")
@pytest.mark.parametrize("form", QUICK)
@pytest.mark.slow
def test_an_image_that_fails_when_read_gives_way_to_another_of_its_class(loose, form):
    clean = opened(loose, cache_dir="clean")
    pixels, intact = torch.tensor(clean.store.pixels) / 255, episodes(clean, 30)
    bad_rows = {6 * clean.parts["train"][0] + 4, 6 * clean.parts["test"][0] + 5}
    for row in bad_rows:
        path = loose / NAMES[row // 6] / f"{row % 6}.png"
        path.write_bytes(path.read_bytes()[:200])
    root = in_form(form)
    with pytest.warns(UserWarning, match="It is left out, which makes 2 so far"):
        found = episodes(opened(root, cache=False), 30)
    for episode, expected in zip(found, intact, strict=True):
        rows, wanted = (
            [int((pixels == image).flatten(1).all(1).nonzero()) for image in torch.cat(one[::2])]
            for one in (episode, expected)
        )
        assert len(set(rows) - bad_rows) == len(rows)
        assert all(a == b or (b in bad_rows and a // 6 == b // 6) for a, b in zip(rows, wanted, strict=True))
    again = opened(root, cache=False)
    assert any("not decoding: 2" in line for line in again.describe())
    for other in (again, opened(root, cache=False, cache_dir="other node")):
        torch.testing.assert_close(episodes(other, 30), found, rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore:.*cannot be read as an image")
@pytest.mark.parametrize(("cache", "number"), [(True, 5), (False, 0), (False, 5)])
def test_many_unreadable_images_are_an_error(loose, cache, number):
    for name in NAMES:
        (loose / name / f"{number}.png").write_bytes(b"<html>")
    root = in_form("tar")
    with pytest.raises(bl.BilevelError, match=rf"(?s)of 60 images do not decode.*/{number}\.png in \S+\.tar cannot"):
        episodes(opened(root, cache=cache))


def test_a_shard_that_goes_missing_in_a_run_leaves_no_image_out(loose):
    data = opened(in_form("tar"), cache=False)
    Path("tar/train-0001.tar").unlink()
    with pytest.raises(bl.BilevelError, match=r"train-0001\.tar cannot be read"):
        episodes(data)


@pytest.mark.filterwarnings("ignore:The checkpoint's split is kept")
@pytest.mark.parametrize(
    ("form", "cache", "trained_cache"), [("tar", False, True), ("parquet", False, False), ("tar", True, False)]
)
def test_trained_classes_are_not_scored_under_other_names_and_in_another_order(loose, form, cache, trained_cache):
    trained = opened(loose, cache=trained_cache)
    numbers = {name: (3 * index + 1) % 10 for index, name in enumerate(NAMES)}
    ordered = sorted(samples_of(loose), reverse=True)
    root = FORMS[form](
        Path(form), [(f"{n:03}.png", image, numbers[name]) for n, (_, image, name) in enumerate(ordered)]
    )
    seen = {str(numbers[name]) for name in classes_in(trained, "train")}
    data = opened(root, state := trained.state_dict(), cache=cache)
    assert seen & (classes_in(data, "val") | classes_in(data, "test")), "its own split would leak"
    data.keep_split(state)
    assert classes_in(data, "test") == {str(numbers[name]) for name in classes_in(trained, "test")}
    assert classes_in(data, "train") == seen


def test_a_copy_in_another_form_is_split_like_the_original(loose):
    renamed = [(name, image, 3 * NAMES.index(label) % 10) for name, image, label in samples_of(loose)]
    data = opened([str(loose), str(write_tars(Path("copy"), renamed))], cache=False)
    signatures = data.state_dict()["signatures"]
    held = [{tuple(signatures[name]) for name in classes_in(data, part)} for part in data.parts]
    assert [*map(len, held)] == [6, 2, 2]


@pytest.mark.slow
def test_texts_are_the_same_in_every_form():
    import datasets

    rows = [(f"téxt {number} of {name}", name) for number, name in itertools.product(range(4), NAMES)]
    columns = {"text": [text for text, _ in rows], "label": [name for _, name in rows]}
    for folder in ("parquet", "tar"):
        Path(folder).mkdir()
    pq.write_table(pa.table(columns), "one.parquet")
    for shard in range(2):
        pq.write_table(pa.table(columns)[20 * shard : 20 * shard + 20], f"parquet/train-{shard}.parquet")
        numbered = [*enumerate(rows)][shard::2]
        members = [
            (f"{n:02}.{kind}", cell.encode())
            for n, row in numbered
            for kind, cell in zip(("txt", "cls"), row, strict=True)
        ]
        write_tar(f"tar/train-{shard}.tar", members)
    datasets.Dataset.from_dict(columns).class_encode_column("label").save_to_disk("saved", num_shards=2)
    for root in ("one.parquet", "parquet", "tar", "saved", columns):
        (data := TextEpisodes(root)).prepare_data()
        assert data.store.names == NAMES
        assert data.store.texts == [f"téxt {number} of {name}" for name in NAMES for number in range(4)]
        assert [*map(len, data.parts.values())] == [6, 2, 2]


def fit(root, folder, *more):
    settings = {"ways": 2, "queries": 2, "train_ways": 3, "train_shots": 2, "train_queries": 2, "image.size": 16}
    settings |= {"val_episodes": 4, "test_episodes": 4, "root": root, "cache": "false", "cache_dir": f"{folder} cache"}
    trainer = {"max_steps": 8, "val_check_interval": 3, "accelerator": "cpu", "default_root_dir": folder}
    flags = [f"--data.{key}={value}" for key, value in settings.items()]
    flags += [f"--trainer.{key}={value}" for key, value in trainer.items()]
    return ["fit", "--config=images", "--model.backbone.width=4", *flags, *more]


@pytest.mark.parametrize(
    ("form", "workers"),
    [
        pytest.param(form, workers, marks=[pytest.mark.extended] * ((form, workers) != ("tar", 1)))
        for form, workers in itertools.product([*QUICK, "saved"], (1, 2))
    ],
)
@pytest.mark.slow
def test_a_killed_run_ends_like_an_unbroken_one_on_class_folders(loose, form, workers):
    (loose / NAMES[opened(loose).parts["train"][0]] / "4.png").write_bytes(b"damaged")
    devices = f"--trainer.devices={workers}"
    assert "It is left out" in launch(fit(loose, "whole", devices)).output
    arguments = fit(in_form(form), "killed", devices, "--data.num_workers=1", mishap(5, "SIGKILL", workers - 1))
    assert finish(start(arguments)).status != 0
    assert checkpoint("killed")["global_step"] == 3
    launch(arguments)
    assert_same_run("whole", "killed")
