"""The cache of tokenised texts, which is memory-mapped and so may be larger than memory."""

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

_VERSION = 1  # Raise it when the same files would give different tokens.


@dataclass
class Tokens:
    """One tokenised text in the cache.

    Attributes:
        count: The number of tokens. In the file, the start token precedes them.
        size: The size of the text in UTF-8 bytes.
        blank: Whether the text is all white space.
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
    """Returns the tokens of these files, and tokenises them first unless the cache in `folder` has them."""
    dtype = np.min_scalar_type(tokenizer.size - 1)

    def write(file: BinaryIO) -> dict[str, Any]:
        count, size, blank, checksum = 0, 0, True, hashlib.sha256()
        file.write(np.array([tokenizer.start], dtype).tobytes())
        for chunk in pieces(files, field):
            tokens = tokenizer.encode(chunk).astype(dtype)
            file.write(content := tokens.tobytes())
            checksum.update(content)
            count, size, blank = count + len(tokens), size + len(chunk.encode()), blank and chunk.isspace()
        return {"dtype": dtype.str, "count": count, "size": size, "blank": blank, "checksum": checksum.hexdigest()}

    path = folder / f"{digest([[str(file.absolute()) for file in files], field, tokenizer.identity])}.tokens"
    return Tokens(path, **cached(path, _VERSION, files, write))
