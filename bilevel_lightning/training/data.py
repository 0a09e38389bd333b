"""Data modules: two data sets for a shared lower network, or a stream of episodes."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningDataModule, Trainer
from torch import Tensor
from torch.utils.data import IterableDataset, TensorDataset, default_collate

from ..core.errors import BilevelError, Checks
from ..core.seeds import derive_seed
from .randomness import forked_generators, reseed
from .sampling import Plan, Source, StepLoader

_STEPS_PER_EPOCH = 100
_EVALUATION_SEED = 0


class StepData(LightningDataModule):
    """Loaders that follow the solver's batch sizes, and give the same samples on any number of workers."""

    def __init__(self, seed: int | None, num_workers: int, steps_per_epoch: int | None) -> None:
        super().__init__()
        with Checks(self) as check:
            check.count(least=0, num_workers=num_workers, seed=seed)
            check.count(steps_per_epoch=steps_per_epoch)
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        self.num_workers = num_workers
        self.steps_per_epoch = steps_per_epoch
        self._dtype = torch.get_default_dtype()

    def fingerprint(self) -> str:
        """Names the training data. A run does not resume on data with another fingerprint."""
        return ""

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed, "fingerprint": self.fingerprint()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if self.trainer is None or self.trainer.state.fn != "fit":
            return
        if state_dict["fingerprint"] != self.fingerprint():
            raise BilevelError(
                f"The checkpoint was trained on other data ({state_dict['fingerprint']}; now "
                f"{self.fingerprint()}). Point `data.root` at the same data, or start a new run."
            )
        self.seed = state_dict["seed"]

    def _training(self, sources: Mapping[str, Source]) -> StepLoader:
        trainer: Any = self.trainer
        whole_run = trainer.max_steps > 0 and trainer.max_epochs in (None, -1)
        length = self.steps_per_epoch or (trainer.max_steps if whole_run else _STEPS_PER_EPOCH)
        plan = self._plan(sources, self.seed)
        plan.solver = trainer.lightning_module.solver
        return self._loader(plan, length, lambda: trainer.lightning_module.solver_state.step)

    def _evaluation(self, name: str, source: Source, count: int, part: str) -> StepLoader:
        plan = self._plan({name: source}, derive_seed(_EVALUATION_SEED, part))
        plan.count = count
        return self._loader(plan, -(-count // (plan.micro_batch * plan.workers)), lambda: 0)

    def _plan(self, sources: Mapping[str, Source], seed: int) -> Plan:
        trainer: Any = self.trainer
        if not isinstance(trainer, Trainer) or not hasattr(trainer.lightning_module, "solver"):
            raise BilevelError(
                f"{type(self).__name__} takes its batch sizes from the module's solver. Pass it as "
                "`datamodule=` to a Trainer, with a BilevelModule or an EpisodicModule."
            )
        module: Any = trainer.lightning_module
        return Plan(sources, seed, trainer.global_rank, trainer.world_size, module.micro_batch, self._dtype)

    def _loader(self, plan: Plan, length: int, start: Callable[[], int]) -> StepLoader:
        pin = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        return StepLoader(plan, length, start, self.num_workers, pin)


@functools.lru_cache(maxsize=4)
def _shuffled(size: int, seed: int, epoch: int) -> np.ndarray:
    return np.random.default_rng([seed, epoch]).permutation(size)


class _Samples:
    def __init__(self, dataset: Any, name: str, collate: Callable[[list[Any]], Any] | None, reshuffle: bool) -> None:
        if isinstance(dataset, IterableDataset) or not all(hasattr(dataset, n) for n in ("__len__", "__getitem__")):
            raise BilevelError(
                f"The {name} data is a {type(dataset).__name__}. Give a map-style data set, one with "
                "`__len__` and `__getitem__`, and no DataLoader around it."
            )
        if len(dataset) == 0:
            raise BilevelError(f"The {name} data set is empty. Give it at least one sample.")
        self.dataset, self._collate, self._reshuffle = dataset, collate, reshuffle

    def draw(self, count: int | None, position: int, seed: int) -> np.ndarray:
        size = len(self.dataset)
        if count is None or count >= size:
            return np.arange(size)
        if not self._reshuffle:
            return np.random.default_rng([seed, position]).choice(size, count, replace=False)
        epoch, start = divmod(position, size)
        keys = _shuffled(size, seed, epoch)[start : start + count]
        return keys if len(keys) == count else np.append(keys, _shuffled(size, seed, epoch + 1)[: count - len(keys)])

    def load(self, keys: np.ndarray, seed: int) -> Any:
        if type(self.dataset) is TensorDataset and self._collate is None:
            index = torch.from_numpy(keys)
            return [tensor.index_select(0, index.to(tensor.device)) for tensor in self.dataset.tensors]
        samples = []
        with forked_generators():
            for key in keys.tolist():
                reseed(derive_seed(seed, key))
                samples.append(self.dataset[key])
        return (self._collate or default_collate)(samples)


class BilevelData(StepData):
    """Map-style data sets for the two losses of a `BilevelModule`. A batch may be nested in any way.

    Args:
        lower: Samples for the lower loss.
        upper: Samples for the upper loss.
        val: Samples for `val/upper_loss`. The default is `upper`.
        test: Samples for `test/upper_loss`. The default is none.
        collate_fn: As in DataLoader.
        reshuffle: Walks through shuffled passes over each set, where the paper draws each batch
            independently. It is faster when each sample has an upper variable of its own.
        seed: Of the batches and their augmentation. The default is `seed_everything`'s, or 0.
        num_workers: Loader processes for each worker.
        steps_per_epoch: An epoch is only a number of steps, and does not change the batches. The
            default is the whole run when `max_steps` is its only bound in steps, and otherwise 100.
    """

    def __init__(
        self,
        lower: Any = None,
        upper: Any = None,
        val: Any = None,
        test: Any = None,
        *,
        collate_fn: Callable[[list[Any]], Any] | None = None,
        reshuffle: bool = False,
        seed: int | None = None,
        num_workers: int = 0,
        steps_per_epoch: int | None = None,
    ) -> None:
        super().__init__(seed, num_workers, steps_per_epoch)
        self._collate, self._reshuffle = collate_fn, reshuffle
        self._sources: dict[str, _Samples] = {}
        self.use(lower, upper, val, test)

    def use(self, lower: Any, upper: Any, val: Any = None, test: Any = None) -> None:
        """Sets the data sets. A subclass that reads files calls this in `setup`."""
        parts = {"lower": lower, "upper": upper, "val": upper if val is None else val, "test": test}
        self._sources = {
            name: _Samples(data, name, self._collate, self._reshuffle)
            for name, data in parts.items()
            if data is not None
        }

    def _source(self, name: str) -> _Samples:
        if name not in self._sources:
            raise BilevelError(f"There is no {name} data. Pass a data set as `BilevelData({name}=...)`.")
        return self._sources[name]

    def has_test(self) -> bool:
        return "test" in self._sources

    def fingerprint(self) -> str:
        return " and ".join(f"{len(self._source(name).dataset)} {name} samples" for name in ("lower", "upper"))

    def train_dataloader(self) -> StepLoader:
        return self._training({name: self._source(name) for name in ("lower", "upper")})

    def val_dataloader(self) -> StepLoader:
        return self._evaluation("upper", self._source("val"), len(self._source("val").dataset), "val")

    def test_dataloader(self) -> StepLoader:
        return self._evaluation("upper", self._source("test"), len(self._source("test").dataset), "test")


class Episode(NamedTuple):
    """One few-shot problem. Integer targets are classes from 0; floating-point ones are regressed."""

    support_inputs: Tensor
    support_targets: Tensor
    query_inputs: Tensor
    query_targets: Tensor


EpisodeSampler = Callable[[np.random.Generator], Episode]


class _Episodes:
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
                episodes.append((_checked(self._sampler(np.random.default_rng(own))), own))
        return episodes


def _checked(episode: Any) -> Episode:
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
