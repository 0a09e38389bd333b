"""A restricted unpickler for data sets of NumPy arrays, since an ordinary pickle can run any code."""

import pickle
from typing import IO, Any

_NUMPY_NAMES = ("ndarray", "dtype", "_reconstruct", "_frombuffer", "scalar")


class _ArrayUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        is_numpy = module.partition(".")[0] == "numpy" and name in _NUMPY_NAMES
        if not is_numpy and (module, name) not in (("_codecs", "encode"), ("collections", "OrderedDict")):
            raise pickle.UnpicklingError(f"it calls {module}.{name}")
        return super().find_class(module.replace("numpy.core", "numpy._core"), name)


def unpickle(file: IO[bytes]) -> dict[str, Any]:
    """Loads a pickle that holds only arrays and plain containers, and closes the file."""
    with file:
        return _ArrayUnpickler(file, encoding="latin1").load()
