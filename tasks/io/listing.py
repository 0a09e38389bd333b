"""Finding the images and classes in users' folders, with a record of every path that is skipped."""

import itertools
import os
import unicodedata
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, NoReturn

import bilevel_lightning as bl

Nested = Literal["merge", "classes"] | None

# HEIF needs a plug-in for Pillow. It is listed so that such a file is reported as unreadable and not skipped.
_VERSION_1_SUFFIXES = {"avif", "bmp", "gif", "heic", "heif", "jfif", "jpeg", "jpg", "pbm", "pgm", "png", "ppm"}
_VERSION_1_SUFFIXES |= {"tif", "tiff", "webp"}
_SUFFIXES = _VERSION_1_SUFFIXES | {"apng", "avifs", "dib", "j2k", "jif", "jp2", "jpe", "mpo", "pfm", "pnm", "tga"}
_SYSTEM_NAMES = {"@eadir", "@__thumb", "@recycle", "#recycle", "#snapshot", "$recycle.bin", "system volume information"}
_SYSTEM_NAMES |= {"lost+found", "__pycache__", "thumbs.db", "desktop.ini"}
_THUMBNAILS = {"thumbs", "thumbnails", "_thumbs", "_thumbnails", "__thumbs"}
_INVISIBLE = dict.fromkeys(map(ord, "\u00ad\u200b\u200e\u200f\u2060\ufeff"))


def canonical(name: str) -> str:
    """Returns the name in Unicode NFC, for comparing and sorting. macOS stores an accent as a separate character."""
    return unicodedata.normalize("NFC", name)


def is_litter(name: str) -> bool:
    """Returns whether the name is that of a hidden file or of the metadata folder in a macOS archive."""
    return name.startswith(".") or name == "__MACOSX"


def is_image(name: str, suffixes: set[str] = _SUFFIXES) -> bool:
    return not is_litter(name) and name.rpartition(".")[2].lower() in suffixes


def require_folder(path: str | Path, setting: str) -> Path:
    """Returns the path with `~` expanded, or raises an error that names `setting` if it is not a folder."""
    folder = Path(path).expanduser()
    if not folder.is_dir():
        raise bl.BilevelError(f"{folder} is not a folder. Check `{setting}`.")
    return folder


def _raise_unreadable(error: OSError) -> NoReturn:
    raise bl.BilevelError(f"{error.filename} cannot be read: {error.strerror}. Make it readable, or move it away.")


@dataclass
class Listing:
    """A scan of users' folders, which collects the skipped paths and the warnings.

    Attributes:
        decoding: The version of the rules, as in `ImageFormat`. Version 1 finds the files and the classes that a run of
            that version was trained on.
        skipped: The skipped paths, by the reason for skipping them.
        warnings: Messages about data that may have been read differently than the user meant.
    """

    decoding: int = 2
    skipped: dict[str, dict[Path, None]] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    def skip(self, reason: str, path: Path) -> None:
        self.skipped.setdefault(reason, {})[path] = None

    def left_out(self) -> list[str]:
        """Returns one line for each reason for skipping, with the number of paths and an example."""
        lines = []
        for reason, paths in self.skipped.items():
            suffix_counts = Counter(path.suffix.lower() or path.name for path in paths).most_common(4)
            breakdown = ", ".join(f"{count} {suffix}" for suffix, count in suffix_counts)
            others = f" ({breakdown})" if len(suffix_counts) > 1 else ""
            lines.append(f"Left out, {reason}: {len(paths):,}{others}, such as {next(iter(paths))}")
        return lines

    def label(self, name: str) -> str:
        """Normalizes a class name. From version 2 on, it collapses whitespace and drops invisible characters."""
        return canonical(name) if self.decoding < 2 else " ".join(canonical(name).translate(_INVISIBLE).split()) or name

    def entries(self, folder: Path) -> tuple[list[Path], list[Path]]:
        """Returns the subfolders and the images directly inside `folder`."""
        folders, images = [], []
        try:
            with os.scandir(folder) as scan:
                entries = sorted(scan, key=lambda entry: canonical(entry.name))
        except OSError as error:
            _raise_unreadable(error)
        for entry in entries:
            path = Path(entry.path)
            if is_litter(entry.name) or (self.decoding > 1 and entry.name.lower() in _SYSTEM_NAMES):
                self.skip("as hidden or a system's own", path)
            elif entry.is_symlink() and not os.path.exists(path):
                self._skip_broken_link(path)
            elif entry.is_dir():
                folders.append(path)
            elif is_image(entry.name, _SUFFIXES if self.decoding > 1 else _VERSION_1_SUFFIXES):
                images.append(path)
            else:
                self.skip("as not in a supported image format", path)
        if images and self.decoding > 1:
            for path in [path for path in folders if path.name.lower() in _THUMBNAILS]:
                self.skip("as thumbnails", path)
                folders.remove(path)
        return folders, images

    def _skip_broken_link(self, link: Path) -> None:
        if is_image(link.name):
            raise bl.BilevelError(f"{link} is a link to {link.readlink()}, which is missing. Restore it, or remove it.")
        if not self.skipped.get("as broken links"):
            self.warnings.append(f"{link} is a link to {link.readlink()}, which is missing. It is left out.")
        self.skip("as broken links", link)

    def images(self, folder: Path) -> list[Path]:
        """Returns all images below `folder`, in an order that does not depend on the file system or the format."""
        files, seen, stack = [], set(), [folder]
        while stack:
            if (real := os.path.realpath(parent := stack.pop())) in seen:
                self.skip("as a second link to one folder", parent)
                continue
            seen.add(real)
            folders, images = self.entries(parent)
            files += images
            stack += reversed(folders)
        return sorted(files, key=lambda file: canonical(str(file)).rpartition("."))

    def unwrapped(self, folder: Path) -> Path:
        """Returns the folder that holds the classes or the splits.

        It descends into a folder's only subfolder, and into an `images` folder that lies beside annotations.
        """
        for _ in range(8):
            folders, _ = Listing(self.decoding).entries(folder)
            image_folders = [child for child in folders if child.name.lower() in ("images", "jpegimages")]
            inner = folders[0] if len(folders) == 1 else image_folders[0] if image_folders else None
            if inner is None or not (subfolders := Listing(self.decoding).entries(inner)[0]):
                break
            others = [child for child in folders if child != inner]
            annotated = (folder / "images.txt").is_file() or not any(map(Listing().images, others))
            if others and not (annotated and len(subfolders) > 1):
                break
            for path in others:
                self.skip(f"as lying beside {inner.name}", path)
            folder = inner
        return folder

    def classes(self, folder: Path, nested: Nested = None, setting: str = "--data.nested") -> dict[str, list[Path]]:
        """Returns the images of each class, where each subfolder of `folder` is a class.

        With `nested="classes"`, each folder further down is a class of its own.
        """
        folders, loose = self.entries(folder)
        if not folders:
            raise bl.BilevelError(f"{folder} has no class folders. Put each class's images in a folder of its name.")
        for path in loose:
            self.skip("as outside the class folders", path)
        classes: dict[str, list[Path]] = {}
        merged = []
        with bl.progress_bar(f"Listing {len(folders):,} class folders", len(folders)) as progress:
            listed = {}
            for child in folders:
                listed[child] = self.images(child)
                progress.update()
        for child, files in listed.items():
            if not files:
                raise bl.BilevelError(
                    f"The class {child.name!r} in {folder} has no image. Add one, or remove its folder."
                )
            merged += [child] if len({file.parent for file in files}) > 1 else []
            if self.label(child.name) in classes:
                self.warnings.append(
                    f"{child} is taken as the class {self.label(child.name)!r}, whose name looks alike."
                )
            for parent, group in itertools.groupby(files, lambda file: file.parent):
                parts = parent.relative_to(folder).parts if nested == "classes" else [child.name]
                classes.setdefault("/".join(map(self.label, parts)), []).extend(group)
        if merged and nested is None:
            self.warnings.append(
                f"{len(merged)} class folders, such as {merged[0]}, have images in several subfolders, and each is "
                f"taken as one class. `{setting} classes` makes each subfolder a class, and `merge` ends this warning."
            )
        return dict(sorted(classes.items()))
