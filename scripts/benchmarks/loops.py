"""The quickest bare loop, which is the baseline of every time: eager or compiled, and in float32 or bfloat16."""

import statistics
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch.profiler import profile

import bilevel_lightning as bl

from .common import Clock

Action = Callable[[], object]


class Variant(NamedTuple):
    compiled: bool
    bfloat16: bool

    def __str__(self) -> str:
        return f"{'compiled' if self.compiled else 'eager'} {'bfloat16' if self.bfloat16 else 'float32'}"

    def autocast(self, device: str) -> AbstractContextManager[object]:
        return torch.autocast(device, torch.bfloat16, enabled=self.bfloat16)

    def wrapped(self, function: Callable[..., Any], *, dynamic: bool = False) -> Callable[..., Any]:
        return torch.compile(function, dynamic=dynamic) if self.compiled else function


@dataclass(frozen=True)
class Contest:
    """Says how a job and its bare loops are timed.

    Attributes:
        seconds: About how long the job is timed. It takes at least one whole period of its solver.
        compiles: Whether compiled loops take part.
        wait_for_quiet: Is called once all is warm, and returns when no other job uses the machine.
    """

    device: str
    seconds: float = 20.0
    compiles: bool = True
    wait_for_quiet: Action = field(default=lambda: None)

    def loops(self, build: Callable[[Variant], dict[str, Action]]) -> dict[str, Action]:
        """Builds the loops of each variant. A type that takes twice the time eagerly is not worth compiling."""
        has_bfloat16 = bl.autocast_type("auto", torch.device(self.device)) is not None
        eager = {narrow: build(Variant(False, narrow)) for narrow in {False, has_bfloat16}}
        kept = list(eager)
        if has_bfloat16:
            times = {narrow: min(map(self._warm_time, loops.values())) for narrow, loops in eager.items()}
            kept = [narrow for narrow in eager if times[narrow] < 2 * min(times.values())]
        compiled = [build(Variant(True, narrow)) for narrow in kept if self.compiles]
        return {
            name: loop for loops in (*(eager[narrow] for narrow in kept), *compiled) for name, loop in loops.items()
        }

    def _warm_time(self, loop: Action) -> float:
        first = self.timed(loop)
        return first if first > 2 else self.timed(loop)

    def timed(self, action: Action) -> float:
        clock = Clock(self.device)
        action()
        return clock()

    def quickest(self, loops: Mapping[str, Action]) -> str:
        """Warms all loops up, and then times them in turn. Those that are far behind drop out early."""
        for loop in loops.values():
            loop()
        self.wait_for_quiet()
        times = {name: [self.timed(loop)] for name, loop in loops.items()}
        best = min(first for first, *_ in times.values())
        times = {name: found for name, found in times.items() if found[0] < 1.3 * best + 0.05}
        for _ in range(min(max(round(self.seconds / 4 / best / len(times)), 1), 30) if len(times) > 1 else 0):
            for name, found in times.items():
                found.append(self.timed(loops[name]))
        return min(times, key=lambda name: statistics.median(times[name]))


class Timing(NamedTuple):
    """The seconds of one unit of work, by us and by the quickest bare `loop`."""

    ours: float
    bare: float
    loop: str
    note: str = ""
    profile: str = ""

    def cells(self) -> list[str]:
        return [
            f"{1000 * self.ours:.4g}",
            f"{1000 * self.bare:.4g}",
            self.loop,
            f"{self.ours / self.bare:.2f}",
            self.note,
        ]


HEADER = ["Job", "Ours (ms)", "Bare (ms)", "Quickest loop", "Ratio", "Note"]


def costliest(profiler: profile, device: str, count: int = 10) -> str:
    """Returns the operators that took most of the device's time, one to a line."""
    key = "self_cpu_time_total" if device == "cpu" else "self_device_time_total"
    events = sorted(profiler.key_averages(), key=lambda event: -getattr(event, key))[:count]
    return "\n".join(f"{getattr(event, key) / 1000:9.2f} ms {event.count:6} × {event.key[:80]}" for event in events)
