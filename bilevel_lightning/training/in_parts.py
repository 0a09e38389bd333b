"""The interface through which a module shares long work among the workers of a run."""

from collections.abc import Callable, Iterable
from typing import Any, Protocol


class InParts(Protocol):
    """What a module's `finish` is given. It shares the parts of some work among the workers, and stores each result.

    A run that is stopped or killed loses only the parts in hand, and may go on with another number of workers. Every
    worker must call it.

    Examples:
        >>> class Squares(tasks.Toy):
        ...     def finish(self, in_parts: bl.InParts):
        ...         squares = in_parts("Squaring", "squares", 4, lambda parts: (part**2 for part in parts))
        ...         return {"sum": sum(squares)}
        >>> quiet = {"enable_checkpointing": False, "enable_model_summary": False, "enable_progress_bar": False}
        >>> trainer = lightning.Trainer(max_steps=1, default_root_dir="runs/squares", **quiet)
        >>> bl.Run().fit(trainer, Squares(), tasks.NoData())["sum"]
        14
    """

    def __call__(
        self, description: str, key: str, count: int, compute: Callable[[list[int]], Iterable[Any]]
    ) -> list[Any]:
        """Returns the results of all parts on rank 0, and an empty list on the other ranks.

        Args:
            description: Says what is being done, for the progress bar.
            key: Identifies all that the results depend on. Parts that were stored under another key are not used.
            count: The number of parts.
            compute: Takes this worker's parts in ascending order, and yields a result for each: tensors on the CPU,
                numbers or texts, or lists and dicts of them.
        """
        ...
