"""Finding images as people store them, with a note of all that is left out."""

import os
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NoReturn

import bilevel_lightning as bl

Nested = Literal["merge", "classes"] | None

# HEIF needs a plug-in for Pillow. It is listed so that such a file is named, not passed over.
_FIRST_SUFFIXES = {"avif", "bmp", "gif", "heic", "heif", "jfif", "jpeg", "jpg", "pbm", "pgm", "png", "ppm"}
_FIRST_SUFFIXES |= {"tif", "tiff", "webp"}
_SUFFIXES = _FIRST_SUFFIXES | {"apng", "avifs", "dib", "j2k", "jif", "jp2", "jpe", "mpo", "pfm", "pnm", "tga"}
_SYSTEM = {"@eadir", "@__thumb", "@recycle", "#recycle", "#snapshot", "$recycle.bin", "system volume information"}
_SYSTEM |= {"lost+found", "__pycache__", "thumbs.db", "desktop.ini"}
_THUMBNAILS = {"thumbs", "thumbnails", "_thumbs", "_thumbnails", "__thumbs"}
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))


def canonical(name: str) -> str:
    """macOS writes an accent as a character of its own. Names are compared and sorted composed."""
    return unicodedata.normalize("NFC", name)


def is_litter(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def is_image(name: str, suffixes: set[str] = _SUFFIXES) -> bool:
    return not is_litter(name) and name.rpartition(".")[2].lower() in suffixes


def require_folder(path: str | Path, setting: str) -> Path:
    folder = Path(path).expanduser()
    if not folder.is_dir():
        raise bl.BilevelError(f"{folder} is not a folder. Check `{setting}`.")
    return folder


def _unreadable(error: OSError) -> NoReturn:
    raise bl.BilevelError(f"{error.filename} cannot be read: {error.strerror}. Mend that, or move it away.")


@dataclass
class Listing:
    """
    Attributes:
        decoding: As in `ImageFormat`. With 1 it finds the files and the classes that such a run was trained on.
        skipped: For each reason, the paths that were left out.
        warnings: What may be meant otherwise than it was read.
    """

    decoding: int = 2
    skipped: dict[str, dict[Path, None]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def skip(self, reason: str, path: Path) -> None:
        self.skipped.setdefault(reason, {})[path] = None

    def left_out(self) -> list[str]:
        lines = []
        for reason, paths in self.skipped.items():
            kinds = Counter(path.suffix.lower() or path.name for path in paths).most_common(4)
            others = f" ({', '.join(f'{count} {kind}' for kind, count in kinds)})" if len(kinds) > 1 else ""
            lines.append(f"Left out, {reason}: {len(paths):,}{others}, such as {next(iter(paths))}")
        return lines

    def label(self, name: str) -> str:
        """Spaces of any kind are one, and invisible characters none."""
        return canonical(name) if self.decoding < 2 else " ".join(canonical(name).translate(_INVISIBLE).split()) or name

    def entries(self, folder: Path) -> tuple[list[Path], list[Path]]:
        """The folders and the images that lie directly in it."""
        folders, images = [], []
        try:
            with os.scandir(folder) as found:
                entries = sorted(found, key=lambda entry: canonical(entry.name))
        except OSError as error:
            _unreadable(error)
        for entry in entries:
            path = Path(entry.path)
            if is_litter(entry.name) or (self.decoding > 1 and entry.name.lower() in _SYSTEM):
                self.skip("as hidden or a system's own", path)
            elif entry.is_symlink() and not os.path.exists(path):
                self._broken(path)
            elif entry.is_dir():
                folders.append(path)
            elif is_image(entry.name, _SUFFIXES if self.decoding > 1 else _FIRST_SUFFIXES):
                images.append(path)
            else:
                self.skip("as no image format that is read", path)
        if images and self.decoding > 1:
            for path in [path for path in folders if path.name.lower() in _THUMBNAILS]:
                self.skip("as thumbnails", path)
                folders.remove(path)
        return folders, images

    def _broken(self, link: Path) -> None:
        if is_image(link.name):
            raise bl.BilevelError(f"{link} is a link to {link.readlink()}, which is missing. Restore it, or remove it.")
        if not self.skipped.get("as broken links"):
            self.warnings.append(f"{link} is a link to {link.readlink()}, which is missing. It is left out.")
        self.skip("as broken links", link)

    def images(self, folder: Path) -> list[Path]:
        """All below `folder`, in an order that no file system or change of format alters."""
        files, seen, waiting = [], set(), [folder]
        while waiting:
            if (real := os.path.realpath(parent := waiting.pop())) in seen:
                self.skip("as a second link to one folder", parent)
                continue
            seen.add(real)
            folders, images = self.entries(parent)
            files += images
            waiting += reversed(folders)
        return sorted(files, key=lambda file: canonical(str(file)).rpartition("."))

    def unwrapped(self, folder: Path) -> Path:
        """The folder that holds the classes or the parts: below a lone wrapper, or `images` beside annotations."""
        for _ in range(8):
            folders, _ = Listing(self.decoding).entries(folder)
            named = [child for child in folders if child.name.lower() in ("images", "jpegimages")]
            inner = folders[0] if len(folders) == 1 else named[0] if named else None
            if inner is None or not (below := Listing(self.decoding).entries(inner)[0]):
                break
            others = [child for child in folders if child != inner]
            annotated = (folder / "images.txt").is_file() or not any(map(Listing().images, others))
            if others and not (annotated and len(below) > 1):
                break
            for path in others:
                self.skip(f"as lying beside {inner.name}", path)
            folder = inner
        return folder

    def classes(self, folder: Path, nested: Nested = None, setting: str = "--data.nested") -> dict[str, list[Path]]:
        folders, loose = self.entries(folder)
        if not folders:
            raise bl.BilevelError(f"{folder} has no class folders. Put each class's images in a folder of its name.")
        for path in loose:
            self.skip("as in no class folder", path)
        classes: dict[str, list[Path]] = {}
        merged = []
        for child in folders:
            if not (files := self.images(child)):
                raise bl.BilevelError(
                    f"The class {child.name!r} in {folder} has no image. Add one, or remove its folder."
                )
            merged += [child] if len({file.parent for file in files}) > 1 else []
            if self.label(child.name) in classes:
                self.warnings.append(
                    f"{child} is taken as the class {self.label(child.name)!r}, whose name looks alike."
                )
            for file in files:
                steps = file.parent.relative_to(folder).parts if nested == "classes" else [child.name]
                classes.setdefault("/".join(map(self.label, steps)), []).append(file)
        if merged and nested is None:
            self.warnings.append(
                f"{len(merged)} class folders, such as {merged[0]}, have images in several subfolders, and each is "
                f"taken as one class. `{setting} classes` makes each subfolder a class, and `merge` ends this warning."
            )
        return dict(sorted(classes.items()))
