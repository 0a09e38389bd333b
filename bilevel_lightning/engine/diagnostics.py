"""The diagnostics that a run logs of its steps, and its warnings about step sizes, projections and loaders."""

import math
import resource
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from ..core.devices import is_accelerator
from ..core.projection import Projection
from ..core.solvers.base import SolverState
from ..core.solvers.stability.oscillation import STABLE_LR
from ..runtime.logging import warn

PATIENCE = 100
_DOMINANT = 0.9
LOADING_SECONDS, _LOADING_STEPS = 30.0, 10  # The shortest window over which loading is judged.
ACCURACY, CLASSIFIED = "train/accuracy", "classified"
"""A step's mean accuracy, in which an episode that does not classify counts as 0, and the share of the others."""

# For each diagnostic, what it means when it stays high, and the settings that fix it.
_SYMPTOMS = {
    "projection/upper_grad_clipped": "The clip on ∇_y f has acted. Raise `max_upper_grad`, now {0.max_upper_grad}",
    "projection/cross_clipped": (
        "The clip on the mixed derivative has acted. Raise `max_cross_norm`, now {0.max_cross_norm}"
    ),
    "projection/clamped_weight": (
        "Clamped eigenvalues have made up most of H⁻¹h. Compare `mu`, now {0.mu}, and `lipschitz`, now "
        "{0.lipschitz}, with the logged extreme eigenvalues. Widen the range, or regularise the lower loss"
    ),
}


class Diagnostics:
    """The latest value of each diagnostic, since some are measured on large steps only."""

    def __init__(self) -> None:
        self.latest: dict[str, float] = {}
        self.eigenvalues: torch.Tensor | None = None
        self.seconds = 0.0  # The time in training steps and their loading, over all the starts of a run.
        self._streaks = dict.fromkeys(_SYMPTOMS, 0)
        self._warned = self._warned_of_lr = self._warned_of_idle = False
        self._clock = self._last_step = 0.0
        self._loading = 0.0, 0.0, 0  # The seconds of waiting, the seconds in all, and the steps.
        self._last_measured = (0, 0.0)  # The samples and the seconds at the last measurement of the throughput.
        self._waited = 0.0  # The seconds of waiting for data since that measurement.

    def start_clock(self) -> None:
        """Starts timing the next step, so that whatever came before does not count as training."""
        self._clock = time.perf_counter()

    def update(self, values: dict[str, float], projection: Projection) -> None:
        """Records a step's diagnostics and its time, and warns of an unstable step size or a dominant projection."""
        before, self._clock = self._clock, time.perf_counter()
        self._last_step = self._clock - before
        self.seconds += self._last_step
        if (stable := values.pop(STABLE_LR, None)) is not None and not self._warned_of_lr:
            self._warned_of_lr = True
            warn(
                "`lower_lr` is too large for the lower loss's curvature, so y does not settle and the results will "
                f'be poor. Try {stable:.2g}, or "auto" with AdaPAG and AdaVSPAG.'
            )
        accuracy, classified = values.pop(ACCURACY, 0.0), values.pop(CLASSIFIED, 0.0)
        self.latest.update(values | ({ACCURACY: accuracy / classified} if classified else {}))
        for name, symptom in _SYMPTOMS.items():
            self._streaks[name] = self._streaks[name] + 1 if self.latest.get(name, 0) > _DOMINANT else 0
            if self._streaks[name] >= PATIENCE and not self._warned:
                self._warned = True
                warn(
                    f"A projection has dominated the hypergradient for {PATIENCE} steps, which biases it. "
                    f"{symptom.format(projection)}."
                )

    def watch_loading(self, seconds: float) -> None:
        """Records how long the last step waited for its samples, and warns if loading takes most of the time."""
        self._waited += seconds
        self._loading = self._loading[0] + seconds, self._loading[1] + self._last_step, self._loading[2] + 1
        waited, total, steps = self._loading
        if total >= LOADING_SECONDS and steps >= _LOADING_STEPS:
            # A total of -inf never fills another window, so the warning comes only once.
            self._loading = (0.0, -math.inf if waited > total / 2 else 0.0, 0)
            if waited > total / 2:
                warn(
                    f"Loading takes {waited / total:.0%} of a step. Raise the data's `num_workers`, or "
                    "make a sample cheaper to load."
                )

    def watch_workers(self, batch_sizes: Sequence[int], workers: int) -> None:
        """Warns once if even the largest batch leaves some workers without a sample."""
        largest = max(batch_sizes, default=workers)
        if largest < workers and not self._warned_of_idle:
            self._warned_of_idle = True
            warn(
                f"A batch of {largest} leaves {workers - largest} of {workers} workers idle. Batch sizes count the "
                f"samples of all workers: make the solver's a multiple of {workers}."
            )

    def progress(self, state: SolverState) -> dict[str, float]:
        """Returns the samples, the work and the time so far, under the names by which they are logged."""
        return {
            "progress/samples": state.samples,
            "progress/evaluations": state.evaluations,
            "progress/hessian_products": state.products,
            "progress/seconds": self.seconds,
        }

    def measure_system(self, state: SolverState, device: torch.device) -> None:
        """Records the throughput and this worker's wait for data since the last call, and its peak memory."""
        (samples, seconds), self._last_measured = self._last_measured, (state.samples, self.seconds)
        elapsed, waited, self._waited = max(self.seconds - seconds, 1e-9), self._waited, 0.0
        self.latest |= {
            "system/samples_per_second": (state.samples - samples) / elapsed,
            "system/data_wait_seconds": waited,
            "system/data_wait_fraction": min(waited / elapsed, 1.0),
            "system/peak_memory_mb": peak_memory_mb(device),
        }

    def state_dict(self) -> dict[str, Any]:
        return {
            "latest": dict(self.latest),
            "seconds": self.seconds,
            "streaks": dict(self._streaks),
            "warned": self._warned,
            "mark": self._last_measured,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.latest, self.seconds, self._last_measured = state["latest"], state["seconds"], state["mark"]
        self._streaks, self._warned = state["streaks"], state["warned"]


def peak_memory_mb(device: torch.device) -> float:
    """Returns the peak memory in MiB that was allocated on an accelerator, or else the process's peak resident size."""
    if is_accelerator(device) and hasattr(backend := torch.get_device_module(device), "max_memory_allocated"):
        return backend.max_memory_allocated(device) / 2**20
    if sys.platform == "linux":  # There getrusage would include the peak of the parent process.
        return int(Path("/proc/self/status").read_bytes().partition(b"VmHWM:")[2].split()[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
