"""CIFAR-FS (Bertinetto et al., 2019) and FC100 (Oreshkin et al., 2018): two splits of CIFAR-100's classes."""

import pickle
import tarfile
import zlib
from collections.abc import Iterable
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
from PIL import Image

import bilevel_lightning as bl

from ..io.cache import Classes
from ..io.images import ImageFormat
from ..io.pickles import unpickle
from .episodes import OWN_IMAGES, ImageEpisodes

_FILES = ("meta", "train", "test")
_FOLDER = "cifar-100-python"


class _Cifar100(ImageEpisodes):
    """CIFAR-100, split by the held-out classes or superclasses that a subclass lists."""

    _NATIVE_SIZE = 32
    _COUNT = 60_000
    _LABEL_LEVEL: str
    _HELD_OUT: tuple[tuple[str, str], ...]

    def __init__(
        self,
        root: str = "data/cifar100",
        image: ImageFormat = ImageFormat(size=32),  # noqa: B008 (frozen)
        **kwargs: Any,
    ) -> None:
        """Sets where CIFAR-100 is read from.

        Args:
            root: The folder that holds `cifar-100-python`, unpacked or as the `.tar.gz`.
        """
        super().__init__(image=image, **kwargs)
        self.root = Path(root).expanduser()

    def _locate(self) -> tuple[str, Iterable[Path]]:
        choices = [[folder / name for name in _FILES] for folder in (self.root / _FOLDER, self.root)]
        choices += [[self.root / f"{_FOLDER}{suffix}"] for suffix in (".tar.gz", ".tar")]
        self._paths = next((paths for paths in choices if all(map(Path.is_file, paths))), [])
        if not self._paths:
            raise bl.BilevelError(
                f"{self.root} has no {_FOLDER}. Point `data.root` at a folder that "
                f"`torchvision.datasets.CIFAR100(root, download=True)` has filled. {OWN_IMAGES}"
            )
        return str(self.root.resolve()), self._paths

    def _read(self) -> dict[str, dict[str, Any]]:
        if len(self._paths) > 1:
            return {path.name: unpickle(path.open("rb")) for path in self._paths}
        with tarfile.open(self._paths[0]) as archive:
            files = ((PurePosixPath(member.name).name, archive.extractfile(member)) for member in archive)
            return {name: unpickle(file) for name, file in files if name in _FILES and file}

    def _decode(self) -> Classes:
        try:
            meta, *splits = map(self._read().__getitem__, _FILES)
            images = np.concatenate([split["data"] for split in splits]).reshape(-1, 3, 32, 32)
            fine = np.concatenate([split["fine_labels"] for split in splits])
            groups = np.concatenate([split[f"{self._LABEL_LEVEL}_labels"] for split in splits])
            names, group_names = meta["fine_label_names"], meta[f"{self._LABEL_LEVEL}_label_names"]
        except (
            OSError,
            EOFError,
            KeyError,
            ValueError,
            pickle.PickleError,
            tarfile.TarError,
            zlib.error,
        ) as error:
            raise bl.BilevelError(
                f"CIFAR-100 in {self.root} is damaged ({str(error).splitlines()[0]}). Download it again."
            ) from None
        parts = {name: part for part, listed in self._HELD_OUT for name in listed.split()}
        for label in np.unique(fine):
            rows = np.flatnonzero(fine == label)
            class_images = (Image.fromarray(image.transpose(1, 2, 0)) for image in images[rows])
            yield (
                f"{parts.get(group_names[groups[rows[0]]], 'train')}/{names[label]}",
                map(self._stored_image.convert, class_images),
            )


class CifarFS(_Cifar100):
    """Episodes of the CIFAR-FS benchmark, which splits CIFAR-100 into 64 training, 16 validation and 20 test classes.

    Examples:
        >>> data = tasks.CifarFS("data/cifar100", queries=2)
        >>> data.prepare_data()
        >>> data.setup("fit")
        >>> data.describe()[0]
        'train: ... classes, ... images'
    """

    _LABEL_LEVEL = "fine"
    _HELD_OUT = (
        ("val", "beaver beetle butterfly camel cattle crab crocodile flatfish lamp maple_tree motorcycle"),
        ("val", "otter sea shark television tractor"),
        ("test", "baby bed bicycle chimpanzee fox leopard man pickup_truck plain poppy rocket rose snail"),
        ("test", "sweet_pepper table telephone wardrobe whale woman worm"),
    )


class FC100(_Cifar100):
    """Episodes of the FC100 benchmark, whose test classes belong to other superclasses than its training classes.

    It splits CIFAR-100 into 12 training, 4 validation and 4 test superclasses, of five classes each.

    Examples:
        >>> data = tasks.FC100("data/cifar100", queries=2)
        >>> data.prepare_data()
        >>> data.setup("fit")
        >>> data.describe()[0]
        'train: ... classes, ... images'
    """

    _LABEL_LEVEL = "coarse"
    _HELD_OUT = (
        ("val", "large_carnivores large_omnivores_and_herbivores non-insect_invertebrates small_mammals"),
        ("test", "aquatic_mammals insects medium_mammals people"),
    )
