"""A thread that reports when this worker has waited long for the others, and for what.

It samples the threads' stacks twice a second. So a step pays nothing, and the collectives of Lightning, of FSDP and of
a user's own code are covered like the package's.
"""

import sys
import threading
import time
import traceback
import weakref
from types import FrameType
from typing import NamedTuple

import torch
from lightning import Trainer

from ..parallel import collectives
from .lightning_patches import batches_begun, timeout_of

PATIENCE_SECONDS = 60.0  # The first report comes after this wait, and another each time that the wait has doubled.
_SAMPLE_SECONDS = 0.5
_COLLECTIVE_MODULES = {
    collectives.__name__,
    *(f"torch.distributed.{name}" for name in ("distributed_c10d", "c10d_logger", "_functional_collectives", "utils")),
}
# The first of these functions that is on the stack tells what the other workers have yet to do.
_PURPOSES = {
    "setup_environment": "start",
    "prepare_data": "prepare the data",
    "save_pieces": "write a checkpoint",
    "Saver": "write a checkpoint",
    "save_checkpoint": "write a checkpoint",
    "load_pieces": "read a checkpoint",
    "configure_model": "set up the model",
    "_call_setup_hook": "set up the data",
    "validation_step": "validate",
    "test_step": "test",
}

_stops: list[threading.Event] = []


class _Call(NamedTuple):
    """One frame of a stack. The frame itself would keep its tensors alive."""

    module: str
    function: str
    line: int


class _Place(NamedTuple):
    """Where a thread stands: its collective, if any, and the calls that led there, the innermost first."""

    thread: int
    batches: int
    collective: str | None
    callers: tuple[_Call, ...]


def watch(trainer: Trainer) -> None:
    """Reports this worker's long waits, until the Trainer is freed or another one is watched."""
    while _stops:
        _stops.pop().set()
    _stops.append(stop := threading.Event())
    arguments = weakref.ref(trainer), threading.get_ident(), stop
    threading.Thread(target=_sample, args=arguments, name="watchdog", daemon=True).start()


def _sample(reference: weakref.ref[Trainer], training_thread: int, stop: threading.Event) -> None:
    waits: dict[_Place, tuple[float, float]] = {}  # when each began, and after how many seconds it is reported next
    while not stop.wait(_SAMPLE_SECONDS) and (trainer := reference()) is not None:
        now, batches = time.monotonic(), batches_begun(trainer)
        places = [_place(thread, batches, frame) for thread, frame in sys._current_frames().items()]
        waits = {
            place: waits.get(place, (now, PATIENCE_SECONDS))
            for place in places
            if place.collective or place.thread == training_thread
        }
        for place, (began, seconds) in waits.items():
            if now - began >= seconds:
                waits[place] = began, 2 * seconds
                if place.collective or _is_busy(trainer.strategy.root_device):
                    print(f"{_report(trainer, place, seconds)}\n", end="", file=sys.stderr, flush=True)
        del trainer


def _place(thread: int, batches: int, innermost: FrameType) -> _Place:
    stack = [
        _Call(frame.f_globals.get("__name__", ""), frame.f_code.co_qualname, line)
        for frame, line in traceback.walk_stack(innermost)
    ]
    inside = [depth for depth, call in enumerate(stack) if call.module in _COLLECTIVE_MODULES]
    if not inside:
        return _Place(thread, batches, None, tuple(stack))
    names = [stack[depth].function for depth in inside if "<locals>" not in stack[depth].function]  # not decorators
    return _Place(thread, batches, names[-1] if names else None, tuple(stack[inside[-1] + 1 :]))


def _is_busy(device: torch.device) -> bool:
    """Returns whether the device has work left. An NCCL call returns at once, and the host waits at a later sync."""
    return device.type != "cpu" and not torch.get_device_module(device).current_stream(device).query()


def _report(trainer: Trainer, place: _Place, seconds: float) -> str:
    names = {name for call in place.callers for name in call.function.split(".")}
    otherwise = f"take step {trainer.global_step + 1}" if "training_step" in names else "catch up"
    purpose = next((purpose for name, purpose in _PURPOSES.items() if name in names), otherwise)
    caller = next((call for call in place.callers if not call.module.startswith("torch.")), place.callers[0])
    peers = "the other workers" if place.collective else "its device, and so probably for the other workers,"
    inside = f"in `{place.collective}`, called " if place.collective else ""
    return (
        f"Worker {trainer.global_rank} has waited {seconds:g} s for {peers} to {purpose} ({inside}at {caller.module}:"
        f"{caller.line}). The slow worker is one that does not say this. The strategy's `timeout` is "
        f"{timeout_of(trainer.strategy)}."
    )
