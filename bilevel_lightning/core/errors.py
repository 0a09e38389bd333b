"""Errors that are the user's to mend. Each message gives the cause and the remedy."""

import math
from numbers import Integral, Real


class BilevelError(ValueError):
    """A setting, a loss or a file that cannot be used. The command prints it without a traceback."""


class NonFiniteError(BilevelError):
    """A step was refused because it was not finite. Every worker raises it at the same step."""


class Checks:
    """Collects all that is wrong with an object's settings, and raises once at the end of the block."""

    def __init__(self, owner: object) -> None:
        self._owner = f"`{owner}`" if isinstance(owner, str) else type(owner).__name__
        self._faults: list[str] = []

    def __enter__(self) -> "Checks":
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        if self._faults and kind in (None, TypeError):  # a value of the wrong type also breaks later checks
            raise BilevelError(f"{self._owner} has bad settings:\n- " + "\n- ".join(self._faults)) from None

    def that(self, holds: bool, message: str) -> None:
        if not holds:
            self._faults.append(message)

    def positive(self, *, finite: bool = True, **values: float) -> None:
        for name, value in values.items():
            holds = isinstance(value, Real) and value > 0 and (not finite or math.isfinite(value))
            self.that(holds, f"`{name}` is {value!r}; give a number above 0.")

    def non_negative(self, **values: float) -> None:
        for name, value in values.items():
            holds = isinstance(value, Real) and 0 <= value < math.inf
            self.that(holds, f"`{name}` is {value!r}; give a number of 0 or more.")

    def fraction(self, *, one: bool = False, **values: float) -> None:
        for name, value in values.items():
            holds = isinstance(value, Real) and (0 <= value < 1 or (one and value == 1))
            self.that(holds, f"`{name}` is {value!r}; give a number in [0, 1{']' if one else ')'}.")

    def count(self, *, least: int = 1, **values: int | None) -> None:
        """Whole numbers. `None` passes: it stands for a default."""
        for name, value in values.items():
            holds = value is None or (isinstance(value, Integral) and value >= least)
            self.that(holds, f"`{name}` is {value!r}; give a whole number of {least} or more.")

    def instance(self, kind: type, **values: object) -> None:
        for name, value in values.items():
            holds = value is None or isinstance(value, kind)
            self.that(holds, f"`{name}` is {value!r}; give an instance of `{kind.__name__}`.")
