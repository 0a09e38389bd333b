"""The metric by which weights, or solvers, are judged."""

from collections.abc import Mapping

from ..core.errors import BilevelError

TRAINING_GROUPS = ("train/", "solver/", "projection/", "system/", "progress/")


def monitored(results: Mapping[str, float], name: str | None, mode: str | None, setting: str) -> tuple[str, int]:
    """Its name, and 1 if it is to be low or −1 if high."""
    episodes = "val/episodes" in results and "val/accuracy" in results
    name = name or ("val/accuracy" if episodes else "val/upper_loss")
    if name not in results:
        known = ", ".join(name for name in results if not name.startswith(TRAINING_GROUPS))
        raise BilevelError(f"`{setting}` is {name!r}, which is not reported. Choose from {known}.")
    return name, 1 if (mode or ("min" if "loss" in name else "max")) == "min" else -1
