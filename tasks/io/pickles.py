"""Pickles of arrays, which could otherwise run any code."""

import pickle
from typing import IO, Any


class _ArrayUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        arrays = module.partition(".")[0] == "numpy" and name in (
            "ndarray",
            "dtype",
            "_reconstruct",
            "_frombuffer",
            "scalar",
        )
        if not arrays and (module, name) not in (("_codecs", "encode"), ("collections", "OrderedDict")):
            raise pickle.UnpicklingError(f"it calls {module}.{name}")
        return super().find_class(module.replace("numpy.core", "numpy._core"), name)


def unpickle(file: IO[bytes]) -> dict[str, Any]:
    with file:
        return _ArrayUnpickler(file, encoding="latin1").load()
