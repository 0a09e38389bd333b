"""Small data sets in the real file formats."""

import gzip
import pickle
import struct

import numpy as np
from PIL import Image

CIFAR_CLASSES = {  # five classes of one superclass in each FC100 part, and enough for each CIFAR-FS part
    "people": "baby boy girl man woman",
    "large_carnivores": "bear leopard lion tiger wolf",
    "trees": "maple_tree oak_tree palm_tree pine_tree willow_tree",
    "aquatic_mammals": "beaver dolphin otter seal whale",
    "insects": "bee beetle butterfly caterpillar cockroach",
    "fish": "aquarium_fish flatfish ray shark trout",
}


def picture(kind, number, side=20):
    """Pictures of one kind are alike."""
    pattern = np.random.default_rng(kind).integers(0, 200, (4, 4, 3)).repeat(side // 4, 0).repeat(side // 4, 1)
    return Image.fromarray(
        (pattern + np.random.default_rng([kind, number]).integers(0, 50, pattern.shape)).astype("u1")
    )


def write_classes(folder, names, count=4, first=0):
    for kind, name in enumerate(names, first):
        (folder / name).mkdir(parents=True)
        for number in range(count):
            picture(kind, number).save(folder / name / f"{number}.png")
    return folder


def write_mini_imagenet(folder, classes=3, count=4):
    (folder / "images").mkdir(parents=True)
    for index, part in enumerate(("train", "val", "test")):
        lines = ["filename,label"]
        for kind in range(index * classes, (index + 1) * classes):
            for number in range(count):
                picture(kind, number).save(folder / "images" / f"n{kind:08}{number:08}.jpg")
                lines.append(f"n{kind:08}{number:08}.jpg,n{kind:08}")
        (folder / f"{part}.csv").write_text("\n".join(lines) + "\n")
    return folder


def write_cifar(folder):
    target = folder / "cifar-100-python"
    target.mkdir(parents=True)
    groups = sorted(CIFAR_CLASSES)
    owners = {name: groups.index(group) for group, names in CIFAR_CLASSES.items() for name in names.split()}
    names = sorted(owners)
    files = {"meta": {"fine_label_names": names, "coarse_label_names": groups}}
    for half, numbers in (("train", (0, 1, 2)), ("test", (3,))):
        pairs = [(kind, number) for number in numbers for kind in range(len(names))]
        files[half] = {
            "data": np.stack([np.asarray(picture(*pair, side=32)).transpose(2, 0, 1).ravel() for pair in pairs]),
            "fine_labels": [kind for kind, _ in pairs],
            "coarse_labels": [owners[names[kind]] for kind, _ in pairs],
        }
    for name, content in files.items():  # under the module name that the real files use
        (target / name).write_bytes(pickle.dumps(content, 2).replace(b"numpy._core", b"numpy.core"))
    return folder


def idx_bytes(array):
    return bytes([0, 0, 8, array.ndim]) + struct.pack(f">{array.ndim}I", *array.shape) + array.astype("u1").tobytes()


def write_idx(folder):
    folder.mkdir(parents=True)
    rng = np.random.default_rng(0)
    patterns = rng.integers(0, 200, (10, 28, 28))
    for part, count in (("train", 300), ("t10k", 50)):
        labels = np.arange(count) % 10
        images = patterns[labels] + rng.integers(0, 50, (count, 28, 28))
        (folder / f"{part}-images-idx3-ubyte.gz").write_bytes(gzip.compress(idx_bytes(images)))
        (folder / f"{part}-labels-idx1-ubyte.gz").write_bytes(gzip.compress(idx_bytes(labels)))
    return folder


def write_texts(folder):
    """Made-up languages, each with letters of its own. Only `near` has the target's."""
    rng = np.random.default_rng(0)
    letters = {"catalan": "abcdeç", "near": "abcdeç", "=far": "uvwxyz", "other": "012345"}
    for part, count in (("train", 1500), ("val", 100), ("test", 50)):
        (folder / part).mkdir(parents=True)
        for name, own in letters.items():
            words = ("".join(rng.choice(list(own), rng.integers(2, 6))) for _ in range(count))
            (folder / part / f"{name}.txt").write_text(" ".join(words) + "\n", "utf-8")
    return folder
