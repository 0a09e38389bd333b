"""Omniglot (Lake, Salakhutdinov and Tenenbaum, 2015), with the split of Vinyals et al. (2016)."""

import http.client
import socket
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from fnmatch import fnmatch
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

import bilevel_lightning as bl

from ..io.cache import Classes
from ..io.images import ImageFormat
from ..io.listing import Listing, is_image, is_litter
from .episodes import OWN_IMAGES, ImageEpisodes

_CHARACTERS = {"images_background": 964, "images_evaluation": 659}
_DRAWINGS = 20
_DOWNLOAD_TIMEOUT = 30
_VAL = {"Armenian", "Bengali", "Early_Aramaic", "Hebrew", "Mkhedruli_(Georgian)"}
_TEST = {"Kannada", "Keble", "Malayalam", "Manipuri", "Mongolian", "Old_Church_Slavonic_(Cyrillic)", "Oriya"}
_TEST |= {"Sylheti", "Syriac_(Serto)", "Tengwar", "Tibetan", "ULOG"}
_TEST |= {f"Gurmukhi/character{number}" for number in range(42, 46)}


def _part(character: str) -> str:
    alphabet = character.partition("/")[0]
    return "val" if alphabet in _VAL else "test" if {alphabet, character} & _TEST else "train"


class Omniglot(ImageEpisodes):
    """Episodes of the Omniglot benchmark of handwritten characters, which trains in minutes on a CPU.

    It has 1,028 training, 172 validation and 423 test characters. Each counts as four classes, one for each rotation by
    a multiple of 90°.

    Args:
        root: The folder that holds `images_background` and `images_evaluation`, as zip archives or as folders.
        download: Whether to download missing archives through torchvision. They go only into a `root` that is new or
            holds nothing but Omniglot.
        url: The URL of the folder to download from. The default is torchvision's.

    Examples:
        >>> tasks.Omniglot("data/omniglot", ways=20, shots=1).turns
        True
    """

    _COUNT = _DRAWINGS * sum(_CHARACTERS.values())

    def __init__(
        self,
        root: str = "data/omniglot",
        download: bool = True,
        url: str | None = None,
        image: ImageFormat = ImageFormat(size=28, channels=1, invert=True),  # noqa: B008 (frozen)
        turns: bool = True,
        **kwargs: Any,
    ) -> None:
        super().__init__(image=image, turns=turns, **kwargs)
        self.root, self.download, self.url = Path(root).expanduser(), download, url

    def _find(self, half: str) -> Path | None:
        folders = (self.root, self.root / "omniglot-py")  # where torchvision stores it
        paths = [folder / name for name in (f"{half}.zip", half) for folder in folders]
        return next((path for path in paths if path.exists()), None)

    def _locate(self) -> tuple[str, Iterable[Path]]:
        self._halves = {half: self._find(half) or self._fetch(half) for half in _CHARACTERS}
        files = [Listing().images(path) if path.is_dir() else [path] for path in self._halves.values()]
        return str(self.root.resolve()), [file for half in files for file in half]

    def _other_entry(self) -> str | None:
        """Returns the name of something in the root that is neither Omniglot nor left by a download or a desktop."""
        ours = ["omniglot-py", ".lock", ".*.partial*", ".nfs*", ".DS_Store", "__MACOSX", "lost+found"]
        ours += [half + suffix for half in _CHARACTERS for suffix in ("", ".zip")]
        names = sorted((path.name for path in self.root.glob("*")), key=lambda name: (is_litter(name), name))
        return next((name for name in names if not any(fnmatch(name, pattern) for pattern in ours)), None)

    def _fetch(self, half: str) -> Path:
        from torchvision import datasets  # slow to import, and needed only here

        name = f"{half}.zip"
        remedy = f"Put {name}, or its unpacked folder, in {self.root}, or point `data.root` at it."
        if not self.download:
            raise bl.BilevelError(f"Omniglot's {half} is missing, and `download` is off. {remedy}")
        if other := self._other_entry():
            raise bl.BilevelError(
                f"{self.root} holds {other} and no {half} of Omniglot, which is not downloaded among other files. "
                f"Point `data.root` at Omniglot or at a new folder. {OWN_IMAGES}"
            )
        url = f"{(self.url or datasets.Omniglot.download_url_prefix).rstrip('/')}/{name}"
        timeout = socket.getdefaulttimeout()
        socket.setdefaulttimeout(_DOWNLOAD_TIMEOUT)  # torchvision sets no timeout
        try:
            self.root.mkdir(parents=True, exist_ok=True)
            with bl.file_lock(self.root / ".lock"), bl.temporary_folder(self.root) as scratch:
                if not self._find(half):
                    datasets.utils.download_url(url, str(scratch), name, datasets.Omniglot.zips_md5[half])
                    (scratch / name).replace(self.root / name)
        except (OSError, RuntimeError, ValueError, http.client.HTTPException) as error:
            cause = "what came back has the wrong checksum" if isinstance(error, RuntimeError) else error
            raise bl.BilevelError(f"The download of {url} failed: {cause}. {remedy}") from None
        finally:
            socket.setdefaulttimeout(timeout)
        return self.root / name

    def _decode(self) -> Classes:
        for half, path in self._halves.items():
            try:
                yield from self._characters(path, _CHARACTERS[half])
            except (zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
                is_html = path.is_file() and path.read_bytes()[:200].lstrip().startswith(b"<")
                cause = "it is a web page, not an archive" if is_html else error
                raise bl.BilevelError(f"{path} is damaged: {cause}. Delete it, and download it again.") from None

    def _characters(self, path: Path, expected: int) -> Iterator[tuple[str, list[np.ndarray]]]:
        with ExitStack() as stack:
            readers: dict[str, Callable[[], bytes]]
            if path.is_dir():
                readers = {file.relative_to(path).as_posix(): file.read_bytes for file in Listing().images(path)}
            else:
                archive = stack.enter_context(zipfile.ZipFile(path))
                readers = {name: partial(archive.read, name) for name in archive.namelist()}
            drawings: dict[str, list[str]] = {}
            for name in sorted(readers):
                components = PurePosixPath(name).parts
                if is_image(components[-1]) and not any(map(is_litter, components)):
                    drawings.setdefault("/".join(components[-3:-1]), []).append(name)
            wrong = [character for character, names in drawings.items() if len(names) != _DRAWINGS]
            if wrong or len(drawings) != expected:
                cause = f"{wrong[0]} has {len(drawings[wrong[0]])} drawings" if wrong else f"{len(drawings)} characters"
                raise bl.BilevelError(
                    f"{path} is not the {expected} characters of {_DRAWINGS} drawings that Omniglot has there "
                    f"({cause}). Delete it and download it again; for a subset, use the `images` config."
                )
            for character, names in sorted(drawings.items()):
                images = [self.image.read(readers[name](), f"{name} in {path}") for name in names]
                yield f"{_part(character)}/{character}", images
