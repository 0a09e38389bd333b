"""How much of a fit's steps and time is spent."""

from lightning import Trainer
from lightning.pytorch.callbacks import Timer

from ..engine.state.run_state import RunState
from .requirements import callbacks_of


class Budget:
    def __init__(self, trainer: Trainer) -> None:
        self._timer = next((callback for callback in callbacks_of(trainer) if isinstance(callback, Timer)), None)
        total = trainer.estimated_stepping_batches
        self._steps = total if total > 0 else float("inf")

    def progress(self, step: int, state: RunState) -> float:
        """The largest share of any of the run's bounds. It is the same on every worker."""
        return max(step / self._steps, state.ballot.tally.get("time", 0.0), state.spent)

    def steps_at_most(self) -> float:
        """A bound of time counts as steps of a twentieth of a second. No clock is read, so runs agree on it."""
        seconds = self._timer and self._timer._duration
        return min(self._steps, 20 * seconds if seconds else float("inf"))

    def time_spent(self) -> float:
        """The share of `max_time`, by this worker's clock."""
        remaining = self._timer.time_remaining() if self._timer else None
        if self._timer is None or remaining is None:
            return 0.0
        elapsed = self._timer.time_elapsed()
        return elapsed / max(elapsed + remaining, 1e-9)


def budget_of(trainer: Trainer) -> dict[str, float | None]:
    """The bounds of a fit, as plain numbers."""
    timers = [callback for callback in callbacks_of(trainer) if isinstance(callback, Timer)]
    seconds = timers[0]._duration if timers else None
    return {"max_steps": trainer.max_steps, "max_epochs": trainer.max_epochs, "max_time": seconds}
