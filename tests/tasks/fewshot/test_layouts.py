"""The layouts in which data sets come on disk, and images that naive decoding would ruin."""

import pickle
import re
import shlex
import shutil
import struct
import warnings
import zlib
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from support.files import picture, write_classes, write_idx, write_mini_imagenet

import bilevel_lightning as bl
from bilevel_lightning.episodic.pictures import draw_episode
from bilevel_tasks import IdxData, ImageFolder, ImageFormat, MiniImageNet

NAMES = [f"c{number}" for number in range(10)]


def opened(root, kind=ImageFolder, **settings):
    data = kind(root=str(root), cache_dir="cache", **{"image": ImageFormat(20), "ways": 2, "queries": 1} | settings)
    data.setup("fit")
    return data


def same(found, clean):
    return (found.store.names, found.parts, found.fingerprint()) == (
        clean.store.names,
        clean.parts,
        clean.fingerprint(),
    )


def test_a_wrapper_annotations_and_a_systems_folders_change_nothing_and_are_listed():
    clean, root = opened(write_classes(Path("clean"), NAMES)), write_classes(Path("download/cub/images"), NAMES)
    (root.parent / "parts").mkdir()
    (root.parent / "parts/parts.txt").touch()
    for folder in ("@eaDir", "c1/@eaDir/0.png", "c2/Thumbnails", "$RECYCLE.BIN"):
        write_classes(root, [folder])
    (root / "c3/raw.dng").touch()
    picture(0, 0).save(root / "loose.png")
    Image.open(root / "c4/0.png").save(root / "c4/0.pnm", "PPM")
    (root / "c4/0.png").unlink()
    (root / "c5").rename(root / "c5\xa0\u200b")
    found = opened("download")
    assert same(found, clean)
    said = "\n".join(found.describe())
    assert said.startswith("train: 6 classes, 24 images\nval: 2 classes, 8 images\ntest: 2 classes")
    assert all(name in said for name in ("cub/parts", "system's own: 3", "c2/Thumbnails", "raw.dng", "loose.png"))


def test_broken_links_are_named():
    root = write_classes(Path("flat"), NAMES)
    (root / "gone").symlink_to("/nowhere/gone")
    with pytest.warns(UserWarning, match="flat/gone is a link to /nowhere/gone"):
        opened(root)
    (root / "c0/9.png").symlink_to("lost.png")
    with pytest.raises(bl.BilevelError, match=r"9\.png is a link to lost\.png"):
        opened(root)


def test_nested_folders_are_named_or_chosen():
    root = write_classes(Path("nested"), [f"{group}/{name}" for group in NAMES for name in "ab"])
    with pytest.warns(UserWarning, match="--data.nested classes"):
        assert len(opened(root).store.names) == 10
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert opened(root, nested="classes").store.names[:3] == ["c0/a", "c0/b", "c1/a"]
        assert opened(root, nested="merge").store.counts == [8] * 10


def test_without_a_val_folder_it_comes_from_the_training_classes():
    write_classes(Path("two/train"), NAMES[:8])
    write_classes(Path("two/test"), NAMES[8:], first=8)
    split = opened("two").state_dict()["split"]
    assert (len(split["train"]), split["test"]) == (6, ["test/c8", "test/c9"])
    assert sorted(split["train"] + split["val"]) == [f"train/{name}" for name in NAMES[:8]]


@pytest.mark.parametrize("count", [9, 15, 17, 22])
@pytest.mark.slow
def test_too_few_classes_get_a_setting_that_works(count, cli, refused):
    root = write_classes(Path("few"), map(str, range(count)), count=6)
    prepare = ["prepare", "--config=images", f"--data.root={root}", "--data.image.size=16"]
    setting = re.search(r"`(--data[^`]*)` works", refused(*prepare))[1]
    assert ("split" in setting) == (count >= 15)
    assert "The data is ready" in cli(*prepare, *shlex.split(setting)).output


def test_auto_takes_what_the_data_has():
    sizes = dict.fromkeys(("train_ways", "train_shots", "train_queries"), "auto")
    assert opened(write_classes(Path("flat"), NAMES, count=5), **sizes).train_spec == (6, 2, 3)


@pytest.mark.parametrize(
    "prefix", ["images/", "./images/", "ABSOLUTE/images/", "/home/other/mini/images/", "D:\\mini\\images\\"]
)
def test_lists_whose_paths_start_elsewhere_and_labels_with_odd_spaces(prefix):
    root = write_mini_imagenet(Path("outer/mini"))
    (root / "val.csv").write_text((root / "val.csv").read_text().replace(",n", ",a n"))
    clean, (header, *lines) = opened(root, MiniImageNet), (root / "val.csv").read_text().splitlines()
    lines[0] = lines[0].replace(" ", "\xa0")
    prefix = prefix.replace("ABSOLUTE", str(root.resolve()))
    (root / "val.csv").write_text("\n".join([header, *(prefix + line for line in lines)]))
    assert same(opened("outer", MiniImageNet), clean)


def test_mini_imagenet_as_folders_and_as_both_kinds_of_pickle():
    for index, part in enumerate(("train", "validation", "test")):
        names = NAMES[3 * index : 3 * index + 3]
        write_classes(Path("folders", part), names, first=3 * index)
        images = np.stack([picture(3 * index + kind, number) for kind in range(3) for number in range(4)])
        cache = {"image_data": images, "class_dict": {name: [*range(4 * i, 4 * i + 4)] for i, name in enumerate(names)}}
        other = {"data": images, "labels": np.arange(12) // 4, "catname2label": dict(zip(names, range(3), strict=True))}
        name = {"train": "train_phase_train", "validation": "val"}.get(part, part)
        for path, content in (
            (f"cache/mini-imagenet-cache-{part}.pkl", cache),
            (f"split/mini_split_{name}.pickle", other),
        ):
            Path("pickles", path).parent.mkdir(parents=True, exist_ok=True)
            Path("pickles", path).write_bytes(pickle.dumps(content, 2))
    Path("pickles/split/mini_split_train_phase_val.pickle").touch()
    clean = opened("folders", MiniImageNet)
    assert all(same(opened(f"pickles/{kind}", MiniImageNet), clean) for kind in ("cache", "split"))
    Path("pickles/cache/mini-imagenet-cache-test.pkl").write_bytes(pickle.dumps(print))
    with pytest.raises(bl.BilevelError, match=r"it calls builtins\.print"):
        opened("pickles/cache", MiniImageNet)


def test_the_roots_that_torchvision_fills():
    def fingerprint(root, **settings):
        data = IdxData(str(root), 100, 50, **settings)
        data.setup("fit")
        return data.fingerprint(), data.held_out_fingerprint()

    wanted = fingerprint(write_idx(Path("root/FashionMNIST/raw")))
    assert fingerprint("root") == wanted
    raw = Path(shutil.copytree("root/FashionMNIST/raw", "root/QMNIST/raw"))
    (raw / "train-labels-idx1-ubyte.gz").unlink()
    table = np.stack([np.arange(300) % 10, np.full(300, 70_000)], 1).astype(">i4")
    (raw / "qmnist-train-labels-idx2-int").write_bytes(struct.pack(">3I", 0xC02, 300, 2) + table.tobytes())
    with pytest.raises(bl.BilevelError, match="several data sets"):
        fingerprint("root")
    assert fingerprint("root", name="QMNIST") == wanted
    Path("e/EMNIST/raw").mkdir(parents=True)
    for file in Path("root/FashionMNIST/raw").iterdir():
        for name in ("digits", "letters"):
            shutil.copy(file, f"e/EMNIST/raw/emnist-{name}-{file.name}")
    with pytest.raises(bl.BilevelError, match=r"data\.name"):
        fingerprint("e")
    assert fingerprint("e", name="digits") == wanted


def deep_colour_png(values, path):
    def chunk(kind, content):
        return struct.pack(">I", len(content)) + kind + content + struct.pack(">I", zlib.crc32(kind + content))

    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in values))
    header = struct.pack(">2I5B", values.shape[1], len(values), 16, 2, 0, 0, 0)
    path.write_bytes(b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b""))


@pytest.mark.parametrize(("top", "suffix"), [(4095, ".tif"), (1023, ".png"), (1.0, ".tif"), (4095, " colour.png")])
def test_a_data_set_of_deep_images_reads_like_its_bytes(top, suffix):
    for file in write_classes(Path("clean"), NAMES).glob("*/*.png"):
        image = Image.open(file) if "colour" in suffix else Image.open(file).convert("L")
        image.save(file)
        values, path = np.asarray(image) / 255 * top, Path("deep", file.parent.name, file.stem + suffix)
        path.parent.mkdir(parents=True, exist_ok=True)
        values = values.astype(np.float32) if top == 1 else values.round().astype(np.uint16)
        deep_colour_png(values, path) if "colour" in suffix else Image.fromarray(values).save(path)
    for _ in ("decoded", "cached"):
        found = opened("deep")
        assert same(found, opened("clean"))
        assert found.state_dict()["image_format"]["range"] == (0, top)
    for _ in ("decoded", "cached"):
        with pytest.warns(UserWarning, match="like 39 others, has values outside the range"):
            opened("deep", image=ImageFormat(20, range=(0, top / 10)))


def test_a_lone_deep_image_warns_and_an_older_checkpoint_keeps_its_decoding():
    Image.fromarray(np.arange(4096, dtype=np.uint16).reshape(64, 64)).save("dark.png")
    with pytest.warns(UserWarning, match="dark.png has 16 bits"):
        assert ImageFormat.stored({"size": 64}).read(Path("dark.png")).max() == 16
    assert ImageFormat(64, range=(0, 4095)).read(Path("dark.png")).max() == 255
    shape = np.full((20, 20, 4), 255, np.uint8)
    shape[:10, :, 3] = 0
    Image.fromarray(shape).save("white.png")
    with pytest.warns(UserWarning, match="laid on black"):
        np.testing.assert_array_equal(ImageFormat(20, 1).read(Path("white.png"))[0], shape[..., 3])
    assert ImageFormat.stored({"size": 20}).read(Path("white.png")).min() == 255


def test_a_200_megapixel_photo():
    photo = Image.new("L", (16320, 12240), 200)
    photo.paste(50, (0, 0, 8160, 12240))
    photo.save("photo.jpg")
    pixels = ImageFormat().read(Path("photo.jpg"))
    assert (pixels.shape, pixels[0, 40, 10], pixels[0, 40, 70]) == ((3, 84, 84), 50, 200)


def test_the_picture_has_the_names_of_its_classes():
    data = opened(write_classes(Path("flat"), [f"${name}$" for name in NAMES]))
    sampler = data.samplers["test"]
    episode, names = sampler(np.random.default_rng(0)), sampler.class_names(np.random.default_rng(0))
    for image, name in zip(episode.support_inputs, names, strict=True):
        files = Path("flat", name).iterdir()
        assert any(np.array_equal((255 * image).round(), data.image.read(file)) for file in files)
    figure = draw_episode(episode, episode.query_inputs.flatten(1)[:, :2], names)
    assert figure.axes[0].get_title() == f"{names[0]}\nsupport"
