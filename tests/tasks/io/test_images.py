"""Images, folders and lists as people save them."""

import codecs
import os
import pickle
import struct
import tarfile
import unicodedata
import zlib
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support.files import picture, write_cifar, write_classes, write_mini_imagenet
from torchvision.transforms import v2

import bilevel_lightning as bl
from bilevel_tasks import FC100, CifarFS, ImageFolder, ImageFormat, MiniImageNet

SMALL = {"image": ImageFormat(size=20), "ways": 2, "queries": 1}
NAMES = [f"class {number}" for number in range(10)]


def opened(kind, root, **settings):
    data = kind(root=str(root), cache_dir="cache", **SMALL | settings)
    data.setup("fit")
    return data


def names(data, part):
    return [data.store.names[index].removeprefix(f"{part}/") for index in data.parts[part]]


def save_forms():
    """Returns each way to save an image, with the clean image that it should decode to."""
    colour = Image.fromarray(np.asarray(picture(0, 0))[:16] // 64 * 64)
    grey = colour.convert("L")
    holed, hole = np.array(colour.convert("RGBA")), (slice(2, 9), slice(3, 7))
    holed[hole] = 0
    white = np.array(colour)
    white[hole] = 255
    exif = Image.Exif()
    exif[0x0112] = 6
    colour.save("upper case.PNG")
    colour.save("bitmap.bmp")
    colour.save("lossless.webp", lossless=True)
    colour.quantize().save("palette.png")
    colour.convert("CMYK").save("cmyk.tiff")
    colour.rotate(90, expand=True).save("turned.png", exif=exif)
    grey.save("grey.png")
    for name in ("deep.png", "deep.tiff", "deep.pgm"):
        Image.fromarray(np.asarray(grey).astype(np.uint16) * 257).save(name)
    Image.fromarray(holed).save("alpha.png")
    Image.fromarray(holed).quantize().save("palette alpha.png")
    wanted = dict.fromkeys(["upper case.PNG", "bitmap.bmp", "lossless.webp", "palette.png", "cmyk.tiff"], colour)
    wanted |= dict.fromkeys(["grey.png", "deep.png", "deep.tiff", "deep.pgm"], grey.convert("RGB"))
    return wanted | {"turned.png": colour} | dict.fromkeys(["alpha.png", "palette alpha.png"], Image.fromarray(white))


@pytest.mark.parametrize("channels", [1, 3])
def test_every_form_reads_like_the_clean_image(channels):
    for name, clean in save_forms().items():
        wanted = clean.convert("L" if channels == 1 else "RGB").resize((12, 12), Image.Resampling.LANCZOS)
        found = ImageFormat(12, channels).read(Path(name))
        np.testing.assert_array_equal(found.transpose(1, 2, 0).squeeze(), wanted, err_msg=name)


def test_a_cmyk_jpeg_with_a_rotation_is_close_to_the_clean_image():
    exif = Image.Exif()
    exif[0x0112] = 8
    picture(0, 0).rotate(-90).convert("CMYK").save("photo.JPG", quality=100, exif=exif)
    assert abs(ImageFormat(20).read(Path("photo.JPG")).transpose(1, 2, 0) - np.int64(picture(0, 0))).max() < 4


@pytest.mark.parametrize("side", [18_000, 100_000])
def test_too_many_pixels_are_refused_from_the_header_alone(side):
    picture(0, 0).save("huge.png")
    content = bytearray(Path("huge.png").read_bytes())
    content[16:24] = struct.pack(">II", side, side)
    content[29:33] = struct.pack(">I", zlib.crc32(content[12:29]))
    with pytest.raises(bl.BilevelError, match=r"huge\.png has more than 300,000,000 pixels"):
        ImageFormat().read(bytes(content), "huge.png")


def test_litter_case_and_accents_leave_a_folder_the_same():
    accented = ["été", "f", "ábaco", *NAMES[3:]]
    clean = opened(ImageFolder, write_classes(Path("clean"), accented))
    messy = write_classes(Path("my messy données"), [unicodedata.normalize("NFD", name) for name in accented])
    write_classes(messy / "__MACOSX", ["f"])
    write_classes(messy, [".ipynb_checkpoints"])
    for litter in (".DS_Store", "f/.DS_Store", "f/._0.png", "f/Thumbs.db", "f/notes.txt"):
        (messy / litter).write_bytes(b"\0\5\x16\7")
    (messy / "f/1.png").rename(messy / "f/1.PNG")
    found = opened(ImageFolder, messy)
    assert (found.store.names, found.parts, found.fingerprint()) == (
        clean.store.names,
        clean.parts,
        clean.fingerprint(),
    )


def test_a_seeded_split_is_a_partition_and_ready_folders_are_obeyed():
    root = write_classes(Path("flat"), NAMES)
    picture(0, 0, side=48).resize((48, 31)).save(root / NAMES[0] / "other size.jpg")
    first, other = (opened(ImageFolder, root, split_seed=seed) for seed in (0, 1))
    assert [len(part) for part in first.parts.values()] == [6, 2, 2]
    assert sorted(name for part in first.parts for name in names(first, part)) == NAMES
    assert other.parts != first.parts == opened(ImageFolder, root, seed=5).parts
    for index, part in enumerate(("Train", "validation", "test")):
        write_classes(Path("ready", part), NAMES[2 * index : 2 * index + 2])
    assert names(opened(ImageFolder, "ready"), "val") == NAMES[2:4]
    write_classes(Path("ready/test"), NAMES[:1])
    with pytest.raises(bl.BilevelError, match="'class 0' is in both the train and the test part"):
        opened(ImageFolder, "ready")


def test_episodes_have_their_own_form_and_only_training_is_augmented():
    settings = {"train_ways": 4, "train_shots": 3, "queries": 2, "train_queries": 1, "augment": [v2.RandomInvert(1)]}
    data = opened(ImageFolder, write_classes(Path("flat"), NAMES), **settings)
    for part, sizes in (("train", (12, 4)), ("test", (2, 4))):
        episode = data.samplers[part](np.random.default_rng(0))
        assert (len(episode.support_inputs), len(episode.query_inputs)) == sizes
        images, targets = torch.cat(episode[::2]), torch.cat(episode[1::2])
        pixels = ((1 - images if part == "train" else images) * 255).round().byte().numpy()
        rows = [int(np.flatnonzero((data.store.pixels == image).all((1, 2, 3)))[0]) for image in pixels]
        classes = {(target, row // 4) for target, row in zip(targets.tolist(), rows, strict=True)}
        assert len(set(rows)) == len(rows)
        assert len(classes) == targets.max() + 1
        assert {index for _, index in classes} <= set(data.parts[part])


def test_an_unreadable_image_and_a_small_class_are_named():
    root = write_classes(Path("flat"), NAMES)
    write_classes(root, ["rare"], count=1)
    with pytest.raises(bl.BilevelError, match=r"fewer images: rare \(1\)"):
        opened(ImageFolder, root)
    (root / "rare/cut.png").write_bytes((root / "rare/0.png").read_bytes()[:200])
    (root / "rare/0.png").unlink()
    with pytest.raises(bl.BilevelError, match=r"(?s)class 'rare' decodes.*rare/cut\.png cannot be read as an image"):
        opened(ImageFolder, root)


def test_the_cache_is_mapped_reused_and_rebuilt():
    root = write_classes(Path("flat"), NAMES)
    store = opened(ImageFolder, root).store
    assert isinstance(store.pixels.base, np.memmap)
    assert len(pickle.dumps(store)) < 2000
    written = store.path.stat().st_mtime_ns
    assert opened(ImageFolder, root).store.path.stat().st_mtime_ns == written
    pixels = store.pixels.copy()
    for interrupt in (lambda: os.truncate(store.path, 100), store.path.with_suffix(".json").unlink):
        interrupt()
        np.testing.assert_array_equal(opened(ImageFolder, root).store.pixels, pixels)
    assert len(list(Path("cache").glob("*.pixels"))) == 1
    picture(7, 7).save(root / NAMES[0] / "0.png")
    np.testing.assert_array_equal(opened(ImageFolder, root).store.pixels[0].transpose(1, 2, 0), picture(7, 7))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.replace(",", "\t").encode("utf-16"),
        lambda text: ("sep=;\n" + text.replace(",", ";") + ";\n").encode(),
        lambda text: text.replace("filename,label", '"File name", "Label"').replace(",", " , ").encode(),
        lambda text: "\n".join(",".join(line.split(",")[::-1]) for line in text.split()).encode(),
        lambda text: text.replace(".jpg", ".JPG").encode(),
        lambda text: "\n".join('"{}" , "{}" '.format(*line.split(",")) for line in text.split()).encode(),
    ],
)
def test_a_split_file_as_spreadsheets_save_it(change):
    root = write_mini_imagenet(Path("mini"))
    clean = opened(MiniImageNet, root)
    assert names(clean, "val") == ["n00000003", "n00000004", "n00000005"]
    (root / "val.csv").write_bytes(change((root / "val.csv").read_text()))
    found = opened(MiniImageNet, root)
    assert (found.store.names, found.fingerprint()) == (clean.store.names, clean.fingerprint())


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("a.jpg,b\n", "no column `filename`"),
        ("filename,label\nnone.jpg,b\n", "Line 2 of mini/val.csv: none.jpg is not in"),
        ("filename,label\n\nn0000000300000000.jpg\n", "Line 3 .* one file name and one label"),
        ("filename,label\n" + "n0000000300000000.jpg,a\n" * 2, "Lines 2 and 3"),
    ],
)
def test_a_bad_split_file_is_explained(content, words):
    (write_mini_imagenet(Path("mini")) / "val.csv").write_text(content)
    with pytest.raises(bl.BilevelError, match=words):
        opened(MiniImageNet, "mini")


def test_both_splits_of_cifar_100_from_a_folder_and_an_archive():
    root = write_cifar(Path("cifar"))
    few_shot = opened(CifarFS, root, image=ImageFormat(32))
    assert names(few_shot, "test") == ["baby", "leopard", "man", "whale", "woman"]
    assert names(few_shot, "val") == ["beaver", "beetle", "butterfly", "flatfish", "maple_tree", "otter", "shark"]
    first = few_shot.store.starts[few_shot.store.names.index("test/baby")]
    np.testing.assert_array_equal(few_shot.store.pixels[first + 3].transpose(1, 2, 0), picture(1, 3, side=32))
    Path("packed").mkdir()
    with tarfile.open("packed/cifar-100-python.tar.gz", "w:gz") as archive:
        archive.add(root / "cifar-100-python", "cifar-100-python")
    coarse = opened(FC100, "packed")
    assert names(coarse, "val") == ["bear", "leopard", "lion", "tiger", "wolf"]
    assert [len(part) for part in coarse.parts.values()] == [10, 5, 15]
    (root / "cifar-100-python/meta").write_bytes(pickle.dumps(print))
    with pytest.raises(bl.BilevelError, match=r"damaged \(it calls builtins.print"):
        opened(CifarFS, root)
