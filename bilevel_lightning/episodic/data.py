"""A stream of episodes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ..core.errors import BilevelError, Checks
from ..core.seeds import derive_seed
from ..training.data import StepData
from ..training.randomness import forked_generators, reseed
from ..training.sampling import Source, StepLoader


class Episode(NamedTuple):
    """One few-shot problem. Floating-point targets are regressed, and integers are class labels. −100 is ignored."""

    support_inputs: Tensor
    support_targets: Tensor
    query_inputs: Tensor
    query_targets: Tensor


EpisodeSampler = Callable[[np.random.Generator], Episode]


class _Episodes(Source):
    def __init__(self, sampler: EpisodeSampler) -> None:
        self._sampler = sampler

    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        assert count is not None
        return np.arange(count)

    def load(self, keys: np.ndarray, seed: int) -> list[tuple[Episode, int]]:
        episodes = []
        with forked_generators():
            for key in keys.tolist():
                own = derive_seed(seed, key)
                reseed(own)
                episodes.append((checked(self._sampler(np.random.default_rng(own))), own))
        return episodes


def checked(episode: Any) -> Episode:
    parts = episode if isinstance(episode, tuple | list) else [episode]
    if len(parts) == 4 and all(isinstance(part, Tensor) and part.ndim for part in parts):
        sizes = [len(part) for part in parts]
        if sizes[0] == sizes[1] > 0 and sizes[2] == sizes[3] > 0:
            return Episode(*parts)
    found = [tuple(part.shape) if isinstance(part, Tensor) else type(part).__name__ for part in parts]
    raise BilevelError(
        f"The episode sampler returned {found}. Return `Episode(support_inputs, support_targets, "
        "query_inputs, query_targets)`: four tensors, with one target for each input."
    )


class EpisodicData(StepData):
    """Episodes for an `EpisodicModule`, from functions that map a NumPy generator to an `Episode`.

    The global generators are seeded for each episode too. Validation and test episodes are the same
    in every run, whatever the seed.

    Args:
        train: Draws a training episode.
        val: Draws a validation episode. The default is no validation.
        test: Draws a test episode.
        val_episodes: How many each validation takes.
        test_episodes: How many the test takes.
        seed: Of the training episodes. The default is `seed_everything`'s, or 0.
        num_workers: Loader processes for each worker.
        steps_per_epoch: As in `BilevelData`.
    """

    def __init__(
        self,
        train: EpisodeSampler | None = None,
        val: EpisodeSampler | None = None,
        test: EpisodeSampler | None = None,
        *,
        val_episodes: int = 200,
        test_episodes: int = 1000,
        seed: int | None = None,
        num_workers: int = 0,
        steps_per_epoch: int | None = None,
    ) -> None:
        super().__init__(seed, num_workers, steps_per_epoch)
        with Checks(self) as check:
            check.count(val_episodes=val_episodes, test_episodes=test_episodes)
            for name, sampler in (("train", train), ("val", val), ("test", test)):
                check.that(sampler is None or callable(sampler), f"`{name}` must map a generator to an Episode.")
        self.samplers = {"train": train, "val": val, "test": test}
        self.val_episodes, self.test_episodes = val_episodes, test_episodes

    def _source(self, name: str) -> _Episodes:
        sampler = self.samplers[name]
        if sampler is None:
            raise BilevelError(f"There are no {name} episodes. Pass a sampler as `EpisodicData({name}=...)`.")
        return _Episodes(sampler)

    def has_test(self) -> bool:
        return self.samplers["test"] is not None

    def train_dataloader(self) -> StepLoader:
        return self._training({"episodes": self._source("train")})

    def val_dataloader(self) -> Any:
        if self.samplers["val"] is None and self.trainer is not None and self.trainer.state.fn == "fit":
            return []
        return self._evaluation("episodes", self._source("val"), self.val_episodes, "val")

    def test_dataloader(self) -> StepLoader:
        return self._evaluation("episodes", self._source("test"), self.test_episodes, "test")
