"""When a run chooses which passes to compile. `runtime/compilation.py` says how."""

import torch

from ..parallel.collectives import all_objects
from ..runtime.compilation import choose
from .placement import Placement
from .state import RunState


def _may_compile(wanted: bool | str, placement: Placement) -> bool:
    """On a CPU torch's own kernels measured quicker. A GPU tunes compiled ones by the clock, so they may vary."""
    if wanted == "auto":
        on_gpu = torch.get_device_module(placement.device) is torch.cuda
        wanted = on_gpu and not torch.are_deterministic_algorithms_enabled()
    return bool(wanted) and not placement.sharded


def prepare_compiler(state: RunState, wanted: bool | str, placement: Placement) -> None:
    """Before a step."""
    state.compiler.choice = state.compiled if _may_compile(wanted, placement) else {}
    state.compiler.observed.clear()


def settle_compiler(state: RunState, wanted: bool | str, placement: Placement, steps: float) -> None:
    """After a step of a run of so many `steps`. It is a collective call in the one that was observed."""
    if state.compiler.choice is None:
        observed = all_objects(dict(state.compiler.observed), placement.workers)
        state.compiled = choose(observed, steps - state.solver.step if wanted == "auto" else None)
    state.compiler.choice = {}
