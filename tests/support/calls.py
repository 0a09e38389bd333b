"""What a step asks of a device, counted on any."""

import collections

from lightning import Callback
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

WAITS = ("_local_scalar_dense", "_linalg_eigh", "nonzero", "equal", "masked_select", "_linalg_check_errors")


class _Kernels(TorchDispatchMode):
    def __init__(self, names):
        super().__init__()
        self.names = names

    def __torch_dispatch__(self, function, types, arguments=(), named=None):
        if not function.is_view and function._opname != "_unsafe_view":
            self.names[function._opname] += 1
        return function(*arguments, **named or {})


class _Lists(TorchFunctionMode):
    """`tolist` goes through no kernel."""

    def __init__(self, names):
        super().__init__()
        self.names = names

    def __torch_function__(self, function, types, arguments=(), named=None):
        if getattr(function, "__name__", "") in ("tolist", "numpy"):
            self.names["tolist"] += 1
        return function(*arguments, **named or {})


class Calls(Callback):
    """Of the last step."""

    def on_train_batch_start(self, *_):
        self.names = collections.Counter()
        self._modes = [_Kernels(self.names).__enter__(), _Lists(self.names).__enter__()]

    def on_train_batch_end(self, *_):
        for mode in reversed(self._modes):
            mode.__exit__(None, None, None)

    @property
    def kernels(self):
        return self.names.total() - self.names["tolist"]

    @property
    def waits(self):
        return sum(self.names[name] for name in (*WAITS, "tolist"))
