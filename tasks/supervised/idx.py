"""The reader and the data module for MNIST, and for any other data set in four IDX files."""

import gzip
import math
import re
import struct
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from lightning.pytorch.utilities import rank_zero_info
from torch import Tensor
from torch.utils.data import TensorDataset

import bilevel_lightning as bl

MAX_IDX_BYTES = 2**32
_UNSIGNED_BYTES = b"\0\0\x08"
_INT_TABLE = b"\0\0\x0c\x02"  # QMNIST's labels are a table of integers, with the class in the first column.


def read_idx(path: Path, dimensions: int) -> Tensor:
    """Returns the array of an IDX file as bytes. Compression is detected from the content, and not from the name."""
    try:
        with path.open("rb") as raw:
            compressed = raw.read(2) == b"\x1f\x8b"
        with (gzip.open if compressed else open)(path, "rb") as file:
            magic = file.read(4)
            is_table = dimensions == 1 and magic == _INT_TABLE
            dimensions += is_table
            if not is_table and magic != _UNSIGNED_BYTES + bytes([dimensions]):
                is_html = magic.lstrip().startswith(b"<")
                raise ValueError("it is a web page" if is_html else f"it is no {dimensions}-dimensional array of bytes")
            shape = struct.unpack(f">{dimensions}I", file.read(4 * dimensions))
            if not 0 < math.prod(shape) <= MAX_IDX_BYTES:
                raise ValueError(f"it declares the shape {shape}, and the limit is 1 to {MAX_IDX_BYTES:,} values")
            kind = np.dtype(">i4" if is_table else "u1")
            content = file.read(math.prod(shape) * kind.itemsize + 1)
        if len(content) != math.prod(shape) * kind.itemsize:
            raise ValueError(f"its length does not match its shape, {shape}")
    except (OSError, ValueError, EOFError, struct.error, zlib.error) as error:
        raise bl.BilevelError(f"{path} cannot be read as IDX: {error}. Download it again.") from None
    values = np.frombuffer(content, kind).reshape(shape)
    return torch.from_numpy((values[:, 0] if is_table else values).astype(np.uint8))


def _folder_of(root: Path, name: str) -> Path:
    """Returns the folder with the IDX files: `root` itself, or the `raw` folder that torchvision fills below it."""
    for folders in ([root], [root / "raw"], [root / (name or "MNIST") / "raw"], sorted(root.glob("*/raw"))):
        matches = [folder for folder in folders if _matching_files(folder, "train", "(images|labels)", "")]
        if len(matches) > 1:
            names = " and ".join(str(folder.parent) for folder in matches)
            raise bl.BilevelError(f"{root} has several data sets: {names}. Point `data.root` at one.")
        if matches:
            return matches[0]
    return root


def _matching_files(folder: Path, part: str, kind: str, name: str) -> list[Path]:
    prefix = f"(.*[-_])?{re.escape(name)}[-_]" if name else "(.*[-_])?"
    pattern = re.compile(rf"(?!\.){prefix}({part})[-_]{kind}[-_.]idx\d[-_.](ubyte|int)(\.gz)?", re.IGNORECASE)
    return sorted(path for path in folder.glob("*") if path.is_file() and pattern.fullmatch(path.name))


def _find(root: Path, part: str, kind: str, name: str) -> Path | None:
    folder = _folder_of(root, name)
    matches = _matching_files(folder, part, kind, "" if folder.parent.name == name else name)
    if len({path.name.lower().removesuffix(".gz") for path in matches}) > 1:
        raise bl.BilevelError(
            f"{folder} has several sets of {kind}: {matches[0].name}, {matches[-1].name}. Choose one with `data.name`, "
            "the word before `train` in its files' names."
        )
    return matches[0] if matches else None


def read_part(root: Path, part: str, name: str = "") -> tuple[Tensor, Tensor] | None:
    """Returns the images and labels whose file names match the pattern `part`, or `None` if neither file exists."""
    paths = _find(root, part, "images", name), _find(root, part, "labels", name)
    if paths[0] is None or paths[1] is None:
        if unpaired := paths[0] or paths[1]:
            raise bl.BilevelError(f"{unpaired} has no partner. Put both the images and the labels in {root}.")
        return None
    images, labels = read_idx(paths[0], 3), read_idx(paths[1], 1)
    if len(images) != len(labels):
        raise bl.BilevelError(
            f"{paths[0]} has {len(images)} images and {paths[1]} has {len(labels)} labels. Give a matching pair."
        )
    return images.unsqueeze(1), labels.long()


class IdxData(bl.BilevelData):
    """The data module of the supervised benchmarks, which reads MNIST or any other data set in its file format.

    The lower and upper samples are both from the training file, and are standardised on the lower ones.

    A lower batch is (images, labels, positions), and the other batches are (images, labels).

    Args:
        root: The folder with `train-images-idx3-ubyte` and `train-labels-idx1-ubyte`, compressed or not. Testing also
            needs the two `t10k-` or `test-` files.
        lower_size: The number of samples for the lower loss.
        upper_size: The number of samples for the upper loss and for validation. Their labels stay as they are.
        noise: The probability that a lower label is replaced by a uniformly random one.
        seed: The seed of the split, the noise and the batches. The default is that of `seed_everything`, or 0.
        num_workers: The number of `DataLoader` processes for each worker.
        moved: The probability that a lower label in the first half of the classes moves to the second half. With ten
            classes, 0 becomes 5, 1 becomes 6, and so on.
        pool: The kernel size of an average pooling of the images.
        scale: A factor on the standardised pixels.
        name: The data set to read if `root` has several, such as "KMNIST", or EMNIST's "digits".

    Examples:
        >>> data = tasks.IdxData("data/mnist", lower_size=200, upper_size=100, noise=0.5)
        >>> data.setup("fit")
        >>> data.lower_rows()
        200
    """

    def __init__(
        self,
        root: str = "data/mnist",
        lower_size: int = 20_000,
        upper_size: int = 5_000,
        noise: float = 0.0,
        seed: int | None = None,
        num_workers: int = 0,
        moved: float = 0.0,
        pool: int = 1,
        scale: float = 1.0,
        name: str = "",
    ) -> None:
        super().__init__(reshuffle=True, seed=seed, num_workers=num_workers)
        with bl.Checks(self) as check:
            check.count(lower_size=lower_size, upper_size=upper_size, pool=pool)
            check.fraction(one=True, noise=noise, moved=moved)
            check.positive(scale=scale)
        self.moved, self.pool, self.scale, self._dataset_name = moved, pool, scale, name
        self.root, self.noise = Path(root).expanduser(), noise
        self.lower_size, self.upper_size = lower_size, upper_size
        self.sets: dict[str, Any] = {}

    def setup(self, stage: str) -> None:
        if self.sets:
            return
        if (training := read_part(self.root, "train", self._dataset_name)) is None:
            raise bl.BilevelError(
                f"{self.root} has no `train-images-idx3-ubyte`. Point `data.root` at a folder of IDX files, "
                "such as the one that `torchvision.datasets.MNIST(root, download=True)` fills."
            )
        images, labels = training
        if self.lower_size + self.upper_size > len(images):
            raise bl.BilevelError(
                f"`lower_size` + `upper_size` is {self.lower_size + self.upper_size}, and the training file has "
                f"{len(images)} images. Lower them."
            )
        rng = np.random.default_rng(self.seed)
        order = torch.from_numpy(rng.permutation(len(images)))
        self.rows, upper_rows = order[: self.lower_size + self.upper_size].split([self.lower_size, self.upper_size])
        self.classes, self.file_labels = int(labels.max()) + 1, labels[self.rows]
        self.pixels = images[self.rows]
        redrawn = torch.from_numpy(rng.integers(self.classes, size=self.lower_size))
        self.labels = torch.where(torch.from_numpy(rng.random(self.lower_size) < self.noise), redrawn, self.file_labels)
        half = self.classes // 2
        self.labels += half * ((self.labels < half) & torch.from_numpy(rng.random(self.lower_size) < self.moved))
        if changed := int((self.labels != self.file_labels).sum()):
            rank_zero_info(
                f"This is a benchmark, which adds noise of its own: {changed:,} of {self.lower_size:,} lower labels "
                f"were changed. `--data.{'noise' if self.noise else 'moved'} 0` keeps the file's."
            )
        # NumPy computes the statistics, because its sums do not depend on the number of threads.
        pooled = self._pooled(self.pixels).numpy()
        mean, std = (
            torch.from_numpy(statistic(0, dtype=np.float64)).float() for statistic in (pooled.mean, pooled.std)
        )

        def standardise(pixels: Tensor) -> Tensor:
            return (self._pooled(pixels) - mean).div_(torch.where(std > 0, std, 1) / self.scale)

        self.sets = {
            "lower": TensorDataset(standardise(self.pixels), self.labels, torch.arange(self.lower_size)),
            "upper": TensorDataset(standardise(images[upper_rows]), labels[upper_rows]),
        }
        if (test := read_part(self.root, "t10k|test", self._dataset_name)) is not None:
            if test[0].shape[1:] != images.shape[1:] or test[1].max() >= self.classes:
                raise bl.BilevelError(f"The test files in {self.root} are of another data set. Remove them.")
            self.sets["test"] = TensorDataset(standardise(test[0]), test[1])
        self.use(**self.sets)
        self._unused, self._held_out_crc = len(images) - self.lower_size - self.upper_size, 0
        for values in (images[upper_rows], labels[upper_rows], *(test or ())):
            self._held_out_crc = zlib.crc32(values.numpy().tobytes(), self._held_out_crc)

    def held_out_fingerprint(self) -> str:
        return f"upper and test images with the checksum {self._held_out_crc:08x}"

    def describe(self) -> list[str]:
        counts = {part: (len(dataset.tensors[1].unique()), len(dataset)) for part, dataset in self.sets.items()}
        lines = [f"{part}: {classes} classes, {images:,} images" for part, (classes, images) in counts.items()]
        return lines + (
            [f"Left out, as beyond `lower_size` and `upper_size`: {self._unused:,}"] if self._unused else []
        )

    def _pooled(self, pixels: Tensor) -> Tensor:
        return pixels if self.pool == 1 else F.avg_pool2d(pixels.float(), self.pool, ceil_mode=True)

    def fingerprint(self) -> str:
        checksum = zlib.crc32(self.labels.numpy().tobytes(), zlib.crc32(self.pixels.numpy().tobytes()))
        return f"{super().fingerprint()} with the checksum {checksum:08x}"
