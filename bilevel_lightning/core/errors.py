"""Errors that the user can fix. Each message gives the cause and the remedy."""

import math
from numbers import Integral, Real


class BilevelError(ValueError):
    """A setting, a loss or a file cannot be used. The message names the cause and the remedy.

    Raise it in your own code too, and the command prints it without a traceback.

    Examples:
        >>> bl.AdaVSPAG(period=0)
        Traceback (most recent call last):
        bilevel_lightning.core.errors.BilevelError: AdaVSPAG has bad settings:
        - `period` is 0; give a whole number of 1 or more.
    """


class NonFiniteError(BilevelError):
    """A step was refused because a loss, a gradient or a new weight was infinite or NaN.

    The weights are still those from before the step, and every rank raises it at the same step. Usually a step size
    is too large.

    Examples:
        >>> lightning.Trainer(max_steps=1, barebones=True).fit(tasks.Toy(x=1e30), tasks.NoData())
        Traceback (most recent call last):
        bilevel_lightning.core.errors.NonFiniteError: ...
    """


class Checks:
    """A context that collects every invalid setting of an object, and raises one `BilevelError` for all of them.

    Use it in the constructor of your own class, so that a user need not fix one setting at a time.

    Args:
        owner: The object whose class the message names, or a name.

    Examples:
        >>> with bl.Checks("MyData") as check:
        ...     check.count(shots=0)
        Traceback (most recent call last):
        bilevel_lightning.core.errors.BilevelError: `MyData` has bad settings:
        - `shots` is 0; give a whole number of 1 or more.
    """

    def __init__(self, owner: object) -> None:
        self._owner = f"`{owner}`" if isinstance(owner, str) else type(owner).__name__
        self._messages: list[str] = []

    def __enter__(self) -> "Checks":
        return self

    def __exit__(self, error_type: object, *_: object) -> None:
        if self._messages and error_type in (None, TypeError):  # A value of the wrong type also breaks later checks.
            raise BilevelError(f"{self._owner} has bad settings:\n- " + "\n- ".join(self._messages)) from None

    def that(self, holds: bool, message: str) -> None:
        """Records `message` as an error unless the condition holds."""
        if not holds:
            self._messages.append(message)

    def positive(self, *, finite: bool = True, **values: float) -> None:
        """Requires each value to be above 0, and by default finite."""
        for name, value in values.items():
            holds = isinstance(value, Real) and value > 0 and (not finite or math.isfinite(value))
            self.that(holds, f"`{name}` is {value!r}; give a number above 0.")

    def non_negative(self, **values: float) -> None:
        """Requires each value to be finite, and 0 or more."""
        for name, value in values.items():
            holds = isinstance(value, Real) and 0 <= value < math.inf
            self.that(holds, f"`{name}` is {value!r}; give a number of 0 or more.")

    def fraction(self, *, one: bool = False, **values: float) -> None:
        """Requires each value to be at least 0 and below 1. With `one`, 1 is allowed too."""
        for name, value in values.items():
            holds = isinstance(value, Real) and (0 <= value < 1 or (one and value == 1))
            self.that(holds, f"`{name}` is {value!r}; give a number in [0, 1{']' if one else ')'}.")

    def count(self, *, least: int = 1, **values: int | None) -> None:
        """Requires each value to be a whole number of `least` or more, or `None`, which stands for a default."""
        for name, value in values.items():
            holds = value is None or (isinstance(value, Integral) and value >= least)
            self.that(holds, f"`{name}` is {value!r}; give a whole number of {least} or more.")

    def instance(self, kind: type, **values: object) -> None:
        """Requires each value to be an instance of `kind`, or `None`."""
        for name, value in values.items():
            holds = value is None or isinstance(value, kind)
            self.that(holds, f"`{name}` is {value!r}; give an instance of `{kind.__name__}`.")
