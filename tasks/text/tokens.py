"""Text as tokens in a cache, which is read lazily and so may be larger than memory."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from ..io.cache import cached, digest
from ..pretrained.causal_lm import Tokenizer
from .sources import pieces

_VERSION = 1  # raise it when the same files give other tokens


@dataclass
class Tokens:
    """One text.

    Attributes:
        count: Its tokens. The file has the start token before them.
        size: Its bytes in UTF-8.
        blank: Whether it is all white space.
    """

    path: Path
    dtype: str
    count: int
    size: int
    blank: bool
    checksum: str

    @cached_property
    def array(self) -> np.ndarray:
        return np.asarray(np.memmap(self.path, self.dtype, "r"))

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "array"}


def tokenised(files: Sequence[Path], field: str, tokenizer: Tokenizer, folder: Path) -> Tokens:
    dtype = np.min_scalar_type(tokenizer.size - 1)

    def write(file: BinaryIO) -> dict[str, Any]:
        count, size, blank, checksum = 0, 0, True, hashlib.sha256()
        file.write(np.array([tokenizer.start], dtype).tobytes())
        for piece in pieces(files, field):
            tokens = tokenizer.encode(piece).astype(dtype)
            file.write(content := tokens.tobytes())
            checksum.update(content)
            count, size, blank = count + len(tokens), size + len(piece.encode()), blank and piece.isspace()
        return {"dtype": dtype.str, "count": count, "size": size, "blank": blank, "checksum": checksum.hexdigest()}

    path = folder / f"{digest([[str(file.absolute()) for file in files], field, tokenizer.identity])}.tokens"
    return Tokens(path, **cached(path, _VERSION, files, write))
