"""Finding images as people store them."""

import os
import unicodedata
from pathlib import Path

import bilevel_lightning as bl

# HEIF needs a plug-in for Pillow. It is listed so that such a file is named, not passed over.
_SUFFIXES = {"avif", "bmp", "gif", "heic", "heif", "jfif", "jpeg", "jpg", "pbm", "pgm", "png", "ppm"}
_SUFFIXES |= {"tif", "tiff", "webp"}


def canonical(name: str) -> str:
    """macOS writes an accent as a character of its own. Names are compared and sorted composed."""
    return unicodedata.normalize("NFC", name)


def is_litter(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def is_image(name: str) -> bool:
    return not is_litter(name) and name.rpartition(".")[2].lower() in _SUFFIXES


def require_folder(path: str | Path, setting: str) -> Path:
    folder = Path(path).expanduser()
    if not folder.is_dir():
        raise bl.BilevelError(f"{folder} is not a folder. Check `{setting}`.")
    return folder


def subfolders(folder: Path) -> list[Path]:
    children = [child for child in folder.iterdir() if child.is_dir() and not is_litter(child.name)]
    return sorted(children, key=lambda child: canonical(child.name))


def image_files(folder: Path) -> list[Path]:
    """All images below `folder`, in an order that no file system or change of format alters."""
    files, seen = [], set()
    for parent, children, names in os.walk(folder, followlinks=True):
        real = os.path.realpath(parent)
        children[:] = [] if real in seen else sorted(name for name in children if not is_litter(name))
        files += [Path(parent, name) for name in names if is_image(name) and real not in seen]
        seen.add(real)
    return sorted(files, key=lambda file: canonical(str(file)).rpartition("."))


def class_folders(folder: Path) -> dict[str, list[Path]]:
    classes: dict[str, list[Path]] = {}
    for child in subfolders(folder):
        classes.setdefault(canonical(child.name), []).extend(image_files(child))
    if not classes:
        raise bl.BilevelError(f"{folder} has no class folders. Put each class's images in a folder of its name.")
    if empty := [name for name, files in classes.items() if not files]:
        raise bl.BilevelError(f"The class {empty[0]!r} in {folder} has no image. Add one, or remove its folder.")
    return classes
