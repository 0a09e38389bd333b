"""The calls into torch's kernels and the host-device syncs in one step, which are the same on any machine."""

from collections import Counter
from typing import Any

from lightning import Callback
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from .common import Options, bare_trainer, bundled, table

SYNCS = ("_local_scalar_dense", "_linalg_eigh", "nonzero", "equal", "masked_select", "_linalg_check_errors", "tolist")
CASES = {
    "Logistic head, RMSProp": {"model.solver.mirror": "RMSProp"},
    "Logistic head, Kronecker": {},
    "ProtoNet, RMSProp": {"model.solver.mirror": "RMSProp", "model.method": "ProtoNet"},
    "MAML of 3 steps, RMSProp": {"model.solver.mirror": "RMSProp", "model.method": "MAML"},
    "iMAML of 5 steps, RMSProp": {"model.solver.mirror": "RMSProp", "model.method": "IMAML"},
}


class _Kernels(TorchDispatchMode):
    def __init__(self, names: Counter[str]) -> None:
        super().__init__()
        self.names = names

    def __torch_dispatch__(self, function: Any, types: Any, arguments: Any = (), named: Any = None) -> Any:
        if not function.is_view and function._opname != "_unsafe_view":
            self.names[function._opname] += 1
        return function(*arguments, **named or {})


class _Lists(TorchFunctionMode):
    """`tolist` goes through no kernel."""

    def __init__(self, names: Counter[str]) -> None:
        super().__init__()
        self.names = names

    def __torch_function__(self, function: Any, types: Any, arguments: Any = (), named: Any = None) -> Any:
        if getattr(function, "__name__", "") in ("tolist", "numpy"):
            self.names["tolist"] += 1
        return function(*arguments, **named or {})


class Calls(Callback):
    """Of the last step, from when its samples are loaded."""

    def on_train_batch_start(self, *_: Any) -> None:
        self.names = Counter[str]()
        self._modes = [_Kernels(self.names).__enter__(), _Lists(self.names).__enter__()]

    def on_train_batch_end(self, *_: Any) -> None:
        for mode in reversed(self._modes):
            mode.__exit__(None, None, None)

    @property
    def kernels(self) -> int:
        return self.names.total() - self.names["tolist"]

    @property
    def syncs(self) -> int:
        return sum(self.names[name] for name in SYNCS)


def _count(options: Options, settings: dict[str, Any], episodes: int, micro_batch: int) -> str:
    sizes = {"model.solver.large_batch": episodes, "model.solver.period": 1, "model.solver.micro_batch": micro_batch}
    data = {"data.root": options.data / "omniglot", "data.train_ways": 5, "data.train_queries": 1}
    data["model.backbone.width"] = 8
    model, episodic = bundled("omniglot", 0, settings | sizes | data)
    bare_trainer(options.device, max_steps=3, callbacks=[calls := Calls()]).fit(model, datamodule=episodic)
    return f"{calls.kernels:,} and {calls.syncs}"


def run(options: Options) -> str:
    forms = {"8 episodes, one at a time": (8, 1), "2 in one pass": (2, 8), "8 in one pass": (8, 8)}
    rows = [[name, *(_count(options, own, *form) for form in forms.values())] for name, own in CASES.items()]
    return table(["Calls and syncs", *forms], rows)
