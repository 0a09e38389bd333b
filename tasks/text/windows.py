"""Batches of token windows, drawn evenly from all sources, from a mixture, or from the target text."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

import bilevel_lightning as bl

from .tokens import Tokens

PADDING = -100


@dataclass
class _Windows(bl.Source):
    """A source of windows of `context` + 1 tokens, of which `context` are predicted."""

    texts: Sequence[Tokens]
    context: int

    def __len__(self) -> int:
        return sum(-(-text.count // self.context) for text in self.texts)

    def _generator(self, count: int | None, position: int, seed: int) -> tuple[int, np.random.Generator]:
        if count is None:
            raise bl.BilevelError("Text comes in random batches, and this solver takes all data. Use AdaVSPAG.")
        return count, np.random.default_rng([seed, position])

    def _slice(self, sources: np.ndarray, starts: np.ndarray) -> Tensor:
        windows = np.full((len(starts), self.context + 1), PADDING)
        for window, source, start in zip(windows, sources, starts, strict=True):
            tokens = self.texts[source].array[start : start + len(window)]
            window[: len(tokens)] = tokens
        return torch.from_numpy(windows)

    def windows_at(self, sources: np.ndarray, offsets: np.ndarray) -> Tensor:
        """Returns full windows, which start at the relative `offsets`, from 0 to 1, in their sources."""
        start_counts = np.array([self.texts[source].count - self.context + 1 for source in sources])
        return self._slice(sources, (offsets * start_counts).astype(np.int64))


@dataclass
class EvenWindows(_Windows):
    """Batches with the same number of windows from each source, to within one.

    A batch also has each window's source, and the factor that turns the source's mixture weight into the window's
    weight in a mean.

    Attributes:
        streams: The number of sources after the texts, whose windows `EvenStreams` supplies.
    """

    streams: int = 0

    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        count, rng = self._generator(count, position, seed)
        total = len(self.texts) + self.streams
        sources = np.resize(rng.permutation(total), count)
        factors = count / np.bincount(sources)[sources] * max(total / count, 1)
        return np.stack([sources, rng.random(count), factors], 1)

    def load(self, keys: np.ndarray, seed: int) -> dict[str, Any]:
        return self.batch(keys, self.windows_at(keys[:, 0].astype(np.int64), keys[:, 1]))

    def batch(self, keys: np.ndarray, tokens: Tensor) -> dict[str, Any]:
        """Returns the batch of these keys, given their windows."""
        sources, factors = torch.from_numpy(keys[:, 0].astype(np.int64)), torch.from_numpy(keys[:, 2].copy())
        return {"tokens": tokens, "source": sources, "factor": factors}


class MixedWindows(_Windows):
    """Batches from a mixture. A batch holds only random numbers, as it may be loaded before the mixture is known."""

    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        count, rng = self._generator(count, position, seed)
        # Evenly spaced quantiles give each source its share of a batch, to within one window.
        return np.stack([(np.arange(count) + rng.random()) / count, rng.random(count)], 1)

    def load(self, keys: np.ndarray, seed: int) -> np.ndarray:
        return keys

    def windows(self, batch: np.ndarray, mixture: np.ndarray) -> Tensor:
        """Returns the tokens that a batch's random numbers select under this mixture."""
        return self.windows_at(self.sources(batch, mixture), batch[:, 1])

    def sources(self, batch: np.ndarray, mixture: np.ndarray) -> np.ndarray:
        """Returns the source that each of a batch's random numbers selects under this mixture."""
        bounds = mixture.cumsum()
        return np.searchsorted(bounds[:-1], batch[:, 0] * bounds[-1], "right")


class TargetWindows(_Windows):
    """Windows of the target: random in training, and tiling the text in evaluation, to predict each token once.

    A batch also has the factors that turn a window's summed loss into a term of the mean per token, and that mean into
    bits per byte.
    """

    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        count, rng = self._generator(count, position, seed)
        return rng.random((count, 1))

    def load(self, keys: np.ndarray, seed: int) -> dict[str, Any]:
        (text,), sources = self.texts, np.zeros(len(keys), np.int64)
        if keys.ndim == 2:
            return {"tokens": self.windows_at(sources, keys[:, 0]), "per_token": 1 / self.context}
        bits = text.count / text.size / math.log(2)
        return {"tokens": self._slice(sources, keys * self.context), "per_token": len(self) / text.count, "bits": bits}
