"""`torch.compile` for the passes that need only first derivatives, where it pays for itself within the run.

A run's first step is eager, and counts what its passes compute. The counts are the same on every machine. The choice of
passes follows from them and from the run's budget, never from a clock, and is stored in checkpoints. Only passes whose
inputs keep one shape are compiled, separately for each batch size. So a resumed run has the kernels of an uninterrupted
one, in whatever order it meets the batch sizes.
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
"""Maps the name of each pass that a run compiles to the shapes of its inputs."""

# Estimates in seconds for a recent GPU: what fusion saves, and what compiling one pass at two batch sizes costs.
_SAVING_PER_BYTE, _SAVING_PER_CALL = 2e-12, 1e-5
_COMPILE_COST, _COMPILE_COST_PER_CALL = 40.0, 0.1
_RECOMPILE_LIMIT = 12
_GPU_SATURATING_BYTES = 2**28


class Workload(TorchFunctionMode):
    """Counts the tensors that this thread's torch calls create. Views and in-place operations create none.

    Attributes:
        calls: The number of calls that returned a new tensor.
        bytes: The total size of those tensors. It bounds the activations, since a backward pass needs only some of
            them.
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
    """What one kind of pass computed during a step.

    Attributes:
        shapes: The input shapes that it was called with.
        calls: The number of torch calls in a single pass.
        saving: An estimate of the seconds that compiling would have saved in the step.
    """

    shapes: set[str] = field(default_factory=set)
    calls: int = 0
    saving: float = 0.0


def shapes_of(inputs: object) -> str:
    """Returns the shapes and dtypes of the inputs, without the first dimension, which counts samples or episodes."""
    return repr([(*leaf.shape[1:], leaf.dtype) for leaf in leaves(inputs) if isinstance(leaf, Tensor)])


def choose(profiles_by_rank: list[dict[str, Observed]], steps: float | None) -> Choice:
    """Returns the passes whose compilation pays off within `steps`, or with `None` all that can be compiled."""
    choice = {}
    for name in sorted({name for by_name in profiles_by_rank for name in by_name}):
        profiles = [by_name[name] for by_name in profiles_by_rank if name in by_name]
        shapes = set().union(*(profile.shapes for profile in profiles))
        cost = _COMPILE_COST + _COMPILE_COST_PER_CALL * max(profile.calls for profile in profiles)
        if steps is not None and steps * max(profile.saving for profile in profiles) <= cost:
            continue
        if len(shapes) == 1:
            choice[name] = shapes.pop()
        else:
            remark("The network runs eagerly, since its inputs change their shape. Pad them to one to compile it.")
    return choice


def is_compiled(layer: nn.Module) -> bool:
    return hasattr(layer, "_orig_mod") or layer._compiled_call_impl is not None


def _call(function: Callable[..., Any], *inputs: Any, **kwargs: Any) -> Any:
    return function(*inputs, **kwargs)


class Compiler:
    """Runs a module's passes, eagerly or compiled. It only calls them unless the run is profiling or compiling.

    Attributes:
        choice: The passes to compile, or `None` while the run has yet to choose.
        observed: The profile of each pass by its name, from the step before that choice.
    """

    def __init__(self) -> None:
        self.choice: Choice | None = {}
        self.observed: dict[str, Observed] = defaultdict(Observed)
        self._compiled: dict[str, Callable[..., Any]] = {}
        self._has_failed = self._is_inside = False
        self._pass_name: str | None = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """Makes a copy or a pickle of a module start with a new compiler."""
        return Compiler, ()

    def compiles(self, name: str, shapes: str) -> bool:
        return not self._has_failed and (self.choice or {}).get(name) == shapes

    def run(self, name: str, shapes: str, function: Callable[..., Any], *inputs: Any, **kwargs: Any) -> Any:
        """Calls `function`, compiled if the pass called `name` was chosen for these `shapes`, and else eagerly."""
        if not self.compiles(name, shapes):
            with self.observing(name, shapes):
                return function(*inputs, **kwargs)
        try:
            with _dynamo_settings():
                return self._compiled_call(name)(function, *inputs, **kwargs)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # If the network is at fault, the eager pass raises the error again.
            cause = str(error).strip().partition("\n")[0][:150]
        result, self._has_failed = function(*inputs, **kwargs), True
        remark(f"The network runs eagerly, since it does not compile: {cause}")
        return result

    @contextmanager
    def observing(self, name: str, shapes: str, batched: int = 1) -> Iterator[None]:
        """Profiles the eager pass inside the context, while the run has yet to choose.

        `batched` is the number of episodes that `vmap` runs at once. A compiled pass takes one episode at a time, so it
        saves time only if one episode is large enough to saturate a GPU.
        """
        if self.choice is not None:
            yield
            return
        with Workload() as workload:
            yield
        profile = self.observed[name]
        profile.shapes.add(shapes)
        profile.calls = workload.calls
        if batched == 1 or workload.bytes >= _GPU_SATURATING_BYTES:
            profile.saving += _SAVING_PER_BYTE * workload.bytes * batched + _SAVING_PER_CALL * workload.calls

    def _compiled_call(self, name: str) -> Callable[..., Any]:
        """Returns the compiled caller of a pass.

        Dynamo keeps its cache and its recompile limit on a code object, so each pass gets a copy of that object.
        """
        if name not in self._compiled:
            _use_persistent_cache()
            remark("Compiling the network. With torch's cache, a later start takes seconds.")
            call = FunctionType(_call.__code__.replace(), globals())
            # `fallback_random` keeps the eager generator, so eager passes over the same samples get the same masks.
            self._compiled[name] = torch.compile(call, fullgraph=True, dynamic=False, options={"fallback_random": True})
        return self._compiled[name]

    @contextmanager
    def within(self, name: str, network: nn.Module) -> Iterator[None]:
        """Treats calls of `network` and of `in_loss` as the pass called `name`, while a user's loss runs."""
        if self.choice == {} or any(map(is_compiled, network.modules())):
            yield
            return
        self._pass_name, network._compiled_call_impl = name, partial(self.in_loss, network._call_impl)
        try:
            yield
        finally:
            self._pass_name = network._compiled_call_impl = None

    def in_loss(self, function: Callable[..., Any], *inputs: Any, **kwargs: Any) -> Any:
        """Calls a function that a user's loss uses, as a part of the current pass that may be compiled."""
        if torch.compiler.is_compiling() or self._pass_name is None or self._is_inside:
            return function(*inputs, **kwargs)
        self._is_inside = True
        try:
            name = f"{self._pass_name} {getattr(function, '__name__', '')}"
            return self.run(name, shapes_of((inputs, kwargs)), function, *inputs, **kwargs)
        finally:
            self._is_inside = False


@contextmanager
def _dynamo_settings() -> Iterator[None]:
    """Makes Dynamo notice hooks that are added later, and compile the backward pass at once so that it fails here."""
    import torch._dynamo.config as dynamo
    import torch._functorch.config as functorch

    with (
        dynamo.patch(recompile_limit=_RECOMPILE_LIMIT, skip_nnmodule_hook_guards=False),
        functorch.patch(force_non_lazy_backward_lowering=True),
    ):
        yield


def _use_persistent_cache() -> None:
    """Moves Inductor's cache out of /tmp, where a requeued job would not find it, unless the user chose a folder.

    Each kind of CPU gets its own cache, since compiled code is specific to one and nodes may share a home folder.
    """
    from torch._inductor.runtime.cache_dir_utils import cache_dir, default_cache_dir

    if cache_dir() != default_cache_dir():
        return
    with suppress(OSError):
        flags = re.findall(r"(?m)^(?:flags|Features).*", Path("/proc/cpuinfo").read_text())[:1]
        cpu_id = hashlib.sha256(repr((platform.machine(), flags)).encode()).hexdigest()[:12]
        folder = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "bilevel-lightning", "compiled", cpu_id)
        folder.expanduser().mkdir(parents=True, exist_ok=True)
        os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(folder.expanduser())
