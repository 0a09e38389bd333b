"""The version of what this package stores in a checkpoint."""

from typing import Any

from ..core.errors import BilevelError

FORMAT = 1
KEY = "bilevel_lightning"


def own_entry(checkpoint: Any, name: str = "The checkpoint") -> dict[str, Any]:
    """This package's entry in a checkpoint, in the current format."""
    if not isinstance(checkpoint, dict) or KEY not in checkpoint:
        raise BilevelError(
            f"{name} was not written by bilevel-lightning. Give a checkpoint from a run folder; "
            "a plain state dict goes in `backbone_weights`."
        )
    entry = checkpoint[KEY]
    if entry["format"] > FORMAT:
        raise BilevelError(
            f"{name} has format {entry['format']}, and this version of bilevel-lightning reads formats "
            f"up to {FORMAT}. Upgrade the package."
        )
    return entry
