"""The factor that keeps small gradients from vanishing in float16."""

from dataclasses import dataclass

_GROWTH_INTERVAL = 2000  # steps


@dataclass
class LossScale:
    """It follows torch's `GradScaler`, but a step that overflows is taken again and not skipped.

    Attributes:
        factor: Multiplies the loss before the backward pass, and divides the gradient after it.
        steady_steps: The steps since the factor last changed.
    """

    factor: float = 2.0**16
    steady_steps: int = 0

    def halve(self) -> bool:
        """Returns false once the factor is 1, where it is not the cause of an overflow."""
        if self.factor <= 1:
            return False
        self.factor, self.steady_steps = self.factor / 2, 0
        return True

    def count_step(self) -> None:
        self.steady_steps += 1
        if self.steady_steps == _GROWTH_INTERVAL:
            self.factor, self.steady_steps = 2 * self.factor, 0
