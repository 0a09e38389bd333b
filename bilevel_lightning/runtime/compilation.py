"""`torch.compile` for the passes that need only first derivatives, where it pays back within the run.

A run's first step is eager, and counts what its passes compute. The choice follows from those counts and the budget,
never from a clock, and checkpoints hold it. Only passes whose inputs keep one shape are compiled, each size of batch
on its own. So a resumed run has the kernels of an unbroken one, in whatever order it meets them.

How much a forward pass computes, counted as it runs. The counts are the same on every machine.
"""

import hashlib
import os
import platform
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from types import FunctionType
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..core.trees import leaves
from .logging import remark


Choice = dict[str, str]
"""The passes that a run compiles, by their names, each with the shapes of its inputs."""

# Estimates for a recent GPU: what fusing saves, and what compiling one pass in two sizes takes, in seconds.
_SAVED_FOR_A_BYTE, _SAVED_FOR_A_CALL = 2e-12, 1e-5
_COST, _COST_OF_A_CALL = 40.0, 0.1
_MOST_VARIANTS = 12
_PASS_THAT_FILLS_A_GPU = 2**28  # bytes


class Workload(TorchFunctionMode):
    """Counts what this thread's calls of torch produce. Views and changes in place produce nothing.

    Attributes:
        calls: Those that gave a new tensor.
        bytes: The size of all such tensors. A backward pass needs only some of them, so it bounds the activations.
    """

    def __init__(self) -> None:
        super().__init__()
        self.calls = self.bytes = 0

    def __torch_function__(self, func: Callable[..., Any], types: object, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        is_new = isinstance(result, Tensor) and result._base is None and not (args and result is args[0])
        if is_new and result.layout == torch.strided:
            self.calls, self.bytes = self.calls + 1, self.bytes + result.numel() * result.itemsize
        return result


@dataclass
class Observed:
    """What one kind of pass did in a step.

    Attributes:
        calls: Those of a single pass.
        saving: The seconds that compiling would have saved, by an estimate.
    """

    shapes: set[str] = field(default_factory=set)
    calls: int = 0
    saving: float = 0.0


def shapes_of(inputs: object) -> str:
    """Without the first dimension, which counts samples or episodes."""
    return repr([(*leaf.shape[1:], leaf.dtype) for leaf in leaves(inputs) if isinstance(leaf, Tensor)])


def choose(of_workers: list[dict[str, Observed]], steps: float | None) -> Choice:
    """Takes the passes that pay back within so many `steps`, or with `None` all that can be compiled."""
    choice = {}
    for name in sorted({name for observed in of_workers for name in observed}):
        found = [observed[name] for observed in of_workers if name in observed]
        shapes = set().union(*(own.shapes for own in found))
        cost = _COST + _COST_OF_A_CALL * max(own.calls for own in found)
        if steps is not None and steps * max(own.saving for own in found) <= cost:
            continue
        if len(shapes) == 1:
            choice[name] = shapes.pop()
        else:
            remark("The network runs eagerly, since its inputs change their shape. Pad them to one to compile it.")
    return choice


def is_compiled(layer: nn.Module) -> bool:
    return hasattr(layer, "_orig_mod") or layer._compiled_call_impl is not None


def _call(function: Callable[..., Any], *inputs: Any, **named: Any) -> Any:
    return function(*inputs, **named)


class Compiler:
    """Runs a module's passes. It is idle unless the run is observing, or has chosen to compile.

    Attributes:
        choice: The run's, which is `None` until it has made one.
        observed: By the passes' names, in the step before that choice.
    """

    def __init__(self) -> None:
        self.choice: Choice | None = {}
        self.observed: dict[str, Observed] = defaultdict(Observed)
        self._compiled: dict[str, Callable[..., Any]] = {}
        self._has_failed = self._is_inside = False
        self._pass: str | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy of a module starts afresh."""
        return Compiler, ()

    def compiles(self, name: str, shapes: str) -> bool:
        return not self._has_failed and (self.choice or {}).get(name) == shapes

    def run(self, name: str, shapes: str, function: Callable[..., Any], *inputs: Any, **named: Any) -> Any:
        """Calls `function`, eagerly or compiled. It is the pass of this `name`, on inputs of these `shapes`."""
        if not self.compiles(name, shapes):
            with self.observing(name, shapes):
                return function(*inputs, **named)
        try:
            with _settings():
                return self._compiled_call(name)(function, *inputs, **named)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # if the fault is the network's, the eager pass raises it again
            cause = str(error).strip().partition("\n")[0][:150]
        result, self._has_failed = function(*inputs, **named), True
        remark(f"The network runs eagerly, since it does not compile: {cause}")
        return result

    @contextmanager
    def observing(self, name: str, shapes: str, batched: int = 1) -> Iterator[None]:
        """Around an eager pass. One that `vmap` has `batched` is compiled an episode at a time, if those are large."""
        if self.choice is not None:
            yield
            return
        with Workload() as workload:
            yield
        observed = self.observed[name]
        observed.shapes.add(shapes)
        observed.calls = workload.calls
        if batched == 1 or workload.bytes >= _PASS_THAT_FILLS_A_GPU:
            observed.saving += _SAVED_FOR_A_BYTE * workload.bytes * batched + _SAVED_FOR_A_CALL * workload.calls

    def _compiled_call(self, name: str) -> Callable[..., Any]:
        """Torch keeps its variants, and their limit, with a function's code. So each pass gets a copy of that."""
        if name not in self._compiled:
            _keep_the_cache()
            remark("Compiling the network. With torch's cache, a later start takes seconds.")
            own = FunctionType(_call.__code__.replace(), globals())
            # Torch's own random numbers, so that eager passes over the same samples have the same masks.
            self._compiled[name] = torch.compile(own, fullgraph=True, dynamic=False, options={"fallback_random": True})
        return self._compiled[name]

    @contextmanager
    def within(self, name: str, network: nn.Module) -> Iterator[None]:
        """Around a user's loss, in which calls of `network`, and of `in_loss`, are the pass of this `name`."""
        if self.choice == {} or any(map(is_compiled, network.modules())):
            yield
            return
        self._pass, network._compiled_call_impl = name, partial(self.in_loss, network._call_impl)
        try:
            yield
        finally:
            self._pass = network._compiled_call_impl = None

    def in_loss(self, function: Callable[..., Any], *inputs: Any, **named: Any) -> Any:
        if torch.compiler.is_compiling() or self._pass is None or self._is_inside:
            return function(*inputs, **named)
        self._is_inside = True
        try:
            name = f"{self._pass} {getattr(function, '__name__', '')}"
            return self.run(name, shapes_of((inputs, named)), function, *inputs, **named)
        finally:
            self._is_inside = False


@contextmanager
def _settings() -> Iterator[None]:
    """A hook that comes later must be noticed, and a backward pass that does not compile must fail here."""
    import torch._dynamo.config as dynamo
    import torch._functorch.config as functorch

    with (
        dynamo.patch(recompile_limit=_MOST_VARIANTS, skip_nnmodule_hook_guards=False),
        functorch.patch(force_non_lazy_backward_lowering=True),
    ):
        yield


def _keep_the_cache() -> None:
    """Torch's default is in /tmp, which a requeued job does not find again. A folder that the user chose stays.

    Compiled code is for one kind of CPU, and nodes that share a home folder may have several.
    """
    from torch._inductor.runtime.cache_dir_utils import cache_dir, default_cache_dir

    if cache_dir() != default_cache_dir():
        return
    with suppress(OSError):
        flags = re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[:1]
        kind = hashlib.sha256(repr((platform.machine(), flags)).encode()).hexdigest()[:12]
        folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "bilevel-lightning", "compiled", kind)
        folder.expanduser().mkdir(parents=True, exist_ok=True)
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(folder.expanduser())
