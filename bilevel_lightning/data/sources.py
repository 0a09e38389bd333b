"""Where samples come from."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np


class Source(ABC):
    """Where samples come from. `BilevelData` takes one in place of a data set, to draw batches in another way.

    Keys are an array with one entry, or one row, for each sample. Evaluation loads the keys 0, 1, 2 and so on.
    """

    @abstractmethod
    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        """The keys of a random batch, the one after `position` samples in the stream of `seed`. `None` is all."""

    @abstractmethod
    def load(self, keys: np.ndarray, seed: int) -> Any:
        """One micro-batch. A sample depends on its key and the seed alone."""
