"""The data module that draws few-shot episodes from sampler functions."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from ..core.errors import BilevelError, Checks
from ..core.seeds import derive_seed
from ..data.batches import Transfer
from ..data.evaluation_sets import by_part, sets_of
from ..data.sampler import StepLoader
from ..data.sources import Source
from ..runtime.randomness import forked_generators, host_defaults, reseed, seeded
from ..training.data import StepData, evaluation_seed, one_or_several, written_hooks
from .batching.stacks import Stack, stack_episodes
from .episodes import Episode, EpisodeFunction, IndexedSampler, StagedSampler, validate_episode
from .feature_cache import FeatureCache
from .scored import EpisodeLog, content_digest

Samplers = EpisodeFunction | Sequence[EpisodeFunction] | Mapping[str, EpisodeFunction] | None


@runtime_checkable
class _EmbedsOnce(Protocol):
    """What the data module needs to know of an `EpisodicModule`, which it cannot import."""

    @property
    def embeds_once(self) -> bool: ...


class _EpisodeSource(Source):
    """A source of episodes, each drawn with a seed of its own.

    With `stacks` it loads them as `Stack`s. Otherwise it loads each episode as it was drawn, paired with its seed.
    """

    def __init__(self, sampler: EpisodeFunction, stacks: bool) -> None:
        self._sampler, self._stacks = sampler, stacks

    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        assert count is not None
        return np.arange(count)

    def load(self, keys: np.ndarray, seed: int) -> list[Any]:
        sampler, episodes, uniform = self._sampler, [], []
        # If a subclass overrides `__call__`, that is called in place of `raw` and `finish`.
        default_call = self._stacks and type(sampler).__call__ is StagedSampler.__call__
        staged = sampler if default_call and isinstance(sampler, StagedSampler) else None
        with forked_generators():
            for key in keys.tolist():
                reseed(episode_seed := derive_seed(seed, key))
                episodes.append(
                    (
                        validate_episode((staged.raw if staged else sampler)(np.random.default_rng(episode_seed))),
                        episode_seed,
                    )
                )
                uniform += [staged.uniform(episodes[-1][0])] if staged else []
        return stack_episodes(episodes, uniform) if self._stacks else episodes


class EpisodicData(StepData):
    """The data module for an `EpisodicModule`, built from functions that map a NumPy generator to an `Episode`.

    Choose it for few-shot data of your own kind. Data modules for images and texts are in `bilevel_tasks`.

    The global generators are seeded for each episode too. Validation and test episodes are the same
    in every run, whatever the seed.

    Args:
        train: Draws a training episode.
        val: Draws a validation episode. The default is no validation. A list or a dict of several samplers gives scores
            such as `val/NAME/accuracy` for each, and their mean.
        test: Draws a test episode. It may be several samplers too.
        val_episodes: The number of episodes in each validation. More make its score less noisy.
        test_episodes: The number of episodes in the test. More narrow its confidence interval.
        seed: The seed of the training episodes. The default is that of `seed_everything`, or 0.
        num_workers: The number of loader processes for each rank. `None` is up to 4 on a GPU and none on a CPU. That
            is not the default, since each process would repeat the episodes of a sampler that keeps its own state.
        steps_per_epoch: The steps that Lightning counts as an epoch. It does not change the episodes.

    Attributes:
        for_own_files: The class that reads a user's files of the same kind, which an error on `--data.root` suggests.

    Examples:
        >>> def line(rng):
        ...     inputs = torch.tensor(rng.normal(size=(8, 1)))
        ...     targets = rng.normal() * inputs
        ...     return bl.Episode(inputs[:4], targets[:4], inputs[4:], targets[4:])
        >>> trainer = lightning.Trainer(max_steps=2, barebones=True)
        >>> trainer.fit(bl.EpisodicModule(nn.Linear(1, 4), bl.RidgeHead()), bl.EpisodicData(train=line))
        >>> trainer.global_step
        2
    """

    for_own_files: ClassVar[str | None] = None

    def __init__(
        self,
        train: EpisodeFunction | None = None,
        val: Samplers = None,
        test: Samplers = None,
        *,
        val_episodes: int = 200,
        test_episodes: int = 1000,
        seed: int | None = None,
        num_workers: int | None = 0,
        steps_per_epoch: int | None = None,
    ) -> None:
        super().__init__(seed, num_workers, steps_per_epoch)
        self.samplers = {"train": train} | by_part("val", val, callable) | by_part("test", test, callable)
        with Checks(self) as check:
            check.count(val_episodes=val_episodes, test_episodes=test_episodes)
            for name, sampler in self.samplers.items():
                check.that(sampler is None or callable(sampler), f"`{name}` must map a generator to an Episode.")
        self.feature_caches: dict[str, FeatureCache] = {}
        self.episode_logs: dict[str, EpisodeLog] = {}  # of the latest test, by set
        self.val_episodes, self.test_episodes = val_episodes, test_episodes

    def _source(self, name: str) -> _EpisodeSource:
        sampler = self.samplers[name]
        if sampler is None:
            raise BilevelError(f"There are no {name} episodes. Pass a sampler as `EpisodicData({name}=...)`.")
        return _EpisodeSource(sampler, stacks=self.trainer is None or not written_hooks(self.trainer))

    def _transferring(self, hooks: Transfer) -> Transfer:
        def transfer(episodes: list[tuple[Episode, int]], convert: Callable[[Tensor], Tensor], _: int) -> list[Stack]:
            return stack_episodes(
                [
                    (validate_episode(hooks(episode, convert, derive_seed(seed, "transfer"))), seed)
                    for episode, seed in episodes
                ]
            )

        return transfer

    def has_test(self) -> bool:
        return self.samplers[sets_of("test", self.samplers)[0]] is not None

    def episode_settings(self) -> dict[str, Any]:
        """Returns the settings that name a test's protocol, such as `ways` and `shots`."""
        return {}

    def episode_identity(self, key: str, seed: int) -> bytes | None:
        """Returns bytes that are equal for equal episodes, or `None` to let their content decide as they are scored.

        `key` is "test", or "test/NAME" for one of several sets.
        """
        if not isinstance(sampler := self.samplers[key], IndexedSampler):
            return None
        episode = self.episode_of(sampler.indices, seed)  # Some methods get these indices, and others the inputs.
        with seeded(seed), host_defaults(self._dtype):
            return content_digest([episode, sampler.inputs(episode.support_inputs[:1])])

    def episode_texts(self, key: str, seed: int) -> list[str]:
        """Returns the texts of an episode's support and then of its queries, if its inputs are texts."""
        return []

    def episode_of(self, sampler: EpisodeFunction, seed: int) -> Episode:
        """Returns the episode that a sampler gives with this seed in an evaluation."""
        with seeded(seed), host_defaults(self._dtype):
            return Episode(*sampler(np.random.default_rng(seed)))

    def train_dataloader(self) -> StepLoader:
        return self._training({"episodes": self._source("train")})

    def val_dataloader(self) -> Any:
        absent = self.samplers[sets_of("val", self.samplers)[0]] is None
        if absent and self.trainer is not None and self.trainer.state.fn == "fit":
            warnings.filterwarnings("ignore", "Total length of `list` across ranks is zero")  # no validation is wanted
            return []
        return self._loaders("val", self.val_episodes)

    def test_dataloader(self) -> Any:
        keys = sets_of("test", self.samplers)
        self.episode_logs = {key: EpisodeLog(digests=self.episode_identity(key, 0) is None) for key in keys}
        return self._loaders("test", self.test_episodes)

    def _loaders(self, part: str, count: int) -> Any:
        keys = sets_of(part, self.samplers)
        return one_or_several(
            [self._evaluation("episodes", self._evaluation_source(key, count), count, key) for key in keys]
        )

    def _evaluation_source(self, key: str, count: int) -> _EpisodeSource:
        """Returns the source of an evaluation set. If its features can be cached, the episodes hold indices."""
        sampler, source = self.samplers[key], self._source(key)
        module = None if self.trainer is None else self.trainer.lightning_module
        self.feature_caches.pop(key, None)
        default_call = isinstance(sampler, IndexedSampler) and type(sampler).__call__ is IndexedSampler.__call__
        if not (default_call and isinstance(module, _EmbedsOnce) and module.embeds_once) or written_hooks(self.trainer):
            return source
        assert isinstance(sampler, IndexedSampler)
        with host_defaults(self._dtype):
            episodes = _EpisodeSource(sampler.indices, stacks=False).load(np.arange(count), evaluation_seed(key))
        indices = torch.cat([part for episode, _ in episodes for part in episode[::2]]).unique()
        self.feature_caches[key] = FeatureCache(sampler, indices)
        return _EpisodeSource(sampler.indices, stacks=True)
