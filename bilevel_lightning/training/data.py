"""The base of `BilevelData` and `EpisodicData`, and the way that their batches pass through the transfer hooks."""

import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import torch
from lightning import LightningDataModule, Trainer
from lightning.pytorch.core.hooks import DataHooks
from lightning.pytorch.utilities import rank_zero_warn, suggested_max_num_workers
from torch import Tensor

from ..core.devices import CPU, is_accelerator
from ..core.errors import BilevelError, Checks
from ..core.seeds import derive_seed
from ..core.solvers.base import Solver
from ..core.trees import map_tensors
from ..data.batches import Transfer
from ..data.sampler import StepLoader, StepSampler
from ..data.sources import Source
from ..runtime.precision import AUTOCAST_TYPES
from ..runtime.randomness import seeded
from ..storage.checkpoint_format import KEY, CheckpointDict, command_config
from .lightning_patches import accumulation, complete_hooks, datamodule_of
from .record import Record
from .requirements import wants_shards

_TRANSFER_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_ESSENTIAL_HOOKS = ("state_dict", "load_state_dict")
_STEPS_PER_EPOCH = 100
_EVALUATION_SEED = 0
_MAX_LOADER_PROCESSES = 4


def written_hooks(trainer: Trainer) -> set[str]:
    """Returns the names of the transfer hooks that the module or the data module overrides."""
    owners = [owner for owner in (trainer.lightning_module, datamodule_of(trainer)) if owner is not None]
    return {
        name
        for name in _TRANSFER_HOOKS
        for owner in owners
        if getattr(getattr(owner, name), "__func__", None) is not getattr(DataHooks, name)
    }


@dataclass(frozen=True)
class TransferHooks:
    """Lightning's three transfer hooks, applied to each of the user's micro-batches and not to a whole step.

    Attributes:
        call: Calls a hook by its name, on the module or the data module, whichever overrides it.
        overrides_transfer: Whether the user overrides `transfer_batch_to_device`.
        device: The device that the batch goes to.
        dtype: The type that its floating-point tensors have when the first hook sees them.
        dataloader_idx: The index of the loader, which the hooks are given.
    """

    call: Callable[..., Any]
    overrides_transfer: bool
    device: torch.device
    dtype: torch.dtype
    dataloader_idx: int

    def __call__(self, batch: Any, convert: Callable[[Tensor], Tensor], seed: int) -> Any:
        with seeded(seed, self.device):
            batch = map_tensors(batch, lambda tensor: tensor.to(self.dtype) if tensor.is_floating_point() else tensor)
            batch = self.call("on_before_batch_transfer", batch, self.dataloader_idx)
            if self.overrides_transfer:
                batch = self.call("transfer_batch_to_device", batch, self.device, self.dataloader_idx)
            return self.call("on_after_batch_transfer", map_tensors(batch, convert), self.dataloader_idx)


@runtime_checkable
class BatchSizeOwner(Protocol):
    """What a data module needs of a `SolverModule` to build its loaders."""

    solver: Solver
    run_record: Record

    @property
    def micro_batch(self) -> int: ...

    @property
    def lower_micro_batch(self) -> int | None: ...

    def choose_micro_batch(self, data: Any) -> None: ...


class StepData(LightningDataModule):
    """A data module whose loaders follow the solver's batch sizes, and give the same samples on any number of workers.

    `state_dict` and `load_state_dict` run even if a subclass overrides them without calling `super()`. A subclass that
    is declared with `essential_hooks=True` gets the same guarantee for its own versions of them.
    """

    def __init__(self, seed: int | None, num_workers: int | None, steps_per_epoch: int | None) -> None:
        super().__init__()
        with Checks(self) as check:
            check.count(least=0, num_workers=num_workers, seed=seed)
            check.count(steps_per_epoch=steps_per_epoch)
        self.seed = int(os.environ.get("PL_GLOBAL_SEED", 0)) if seed is None else seed
        self.num_workers = num_workers
        self.steps_per_epoch = steps_per_epoch
        self._dtype = torch.get_default_dtype()
        self._hardware: tuple[torch.device, torch.dtype | None] = CPU, None

    def __init_subclass__(cls, *, essential_hooks: bool = False, **options: object) -> None:
        super().__init_subclass__(**options)
        complete_hooks(cls, _ESSENTIAL_HOOKS, essential=essential_hooks)

    def prepare_for(self, module: Any) -> None:
        """Lets the data adapt to the module. `Run` and the command call it before `prepare_data`."""

    def expect(self, trainer: Trainer) -> None:
        """Records the Trainer's hardware, for work that is done before the Trainer has the data module."""
        self._hardware = trainer.strategy.root_device, AUTOCAST_TYPES.get(trainer.precision)

    def hardware(self) -> tuple[torch.device, torch.dtype | None]:
        """Returns the device of the passes, and the type that they autocast to, for caches of a network's outputs."""
        if self.trainer is not None and self.trainer.state.status == "running":
            self.expect(self.trainer)
        return self._hardware

    def has_test(self) -> bool:
        """Returns whether there is test data, with which a run then ends."""
        return False

    def fingerprint(self) -> str:
        """Returns a text that identifies the training data. A run does not resume on data with another one."""
        return ""

    def held_out_fingerprint(self) -> str:
        """Returns a text that identifies the validation and test data, where `fingerprint` does not cover them."""
        return ""

    def describe(self) -> list[str]:
        """Returns lines on what was read and what was left out, which every run prints."""
        return []

    def follow(self, state: dict[str, Any], *, training: bool) -> None:
        """Takes a checkpoint's `state_dict` before the data is read, so as to read it as that run did."""

    def keep_split(self, state: dict[str, Any]) -> None:
        """Takes a checkpoint's `state_dict` between `prepare_data` and `setup`, so as to score it on its own split."""

    def change_since(self, state: dict[str, Any]) -> str | None:
        """Returns how the data differs from that of a checkpoint's `state_dict`, or `None` if it does not."""
        held_out = self.held_out_fingerprint()
        for before, now in ((state["fingerprint"], self.fingerprint()), (state.get("held_out", held_out), held_out)):
            if before != now:
                return f"{before}; now {now}"
        return None

    def require_same(self, state: dict[str, Any]) -> None:
        """Raises if the data differs from that of a checkpoint's `state_dict`."""
        if change := self.change_since(state):
            raise BilevelError(
                f"The checkpoint was trained on other data ({change}). Point `data.root` at the same data, or set "
                "another `--trainer.default_root_dir` to start a new run."
            )

    def warn_if_changed(self, state: dict[str, Any]) -> None:
        """Warns if the data differs from that of a checkpoint's `state_dict`."""
        with suppress(BilevelError, AttributeError):  # A data module may have read only the part that is scored.
            if change := self.change_since(state):
                rank_zero_warn(f"The checkpoint was trained on other data ({change}). These scores are not its run's.")

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed, "fingerprint": self.fingerprint(), "held_out": self.held_out_fingerprint()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if "fingerprint" not in state_dict:  # The checkpoint holds only a subclass's own state.
            return
        if self.trainer is not None and self.trainer.state.fn == "fit":
            self.require_same(state_dict)
            self.seed = state_dict["seed"]
        elif self.trainer is not None:
            self.warn_if_changed(state_dict)

    def _transferring(self, hooks: Transfer) -> Transfer:
        """Returns the function that takes one micro-batch through the transfer hooks."""
        return hooks

    def _training(self, sources: Mapping[str, Source]) -> StepLoader:
        """Returns the training loader, which starts at the solver's present step."""
        trainer, module = self._trainer_and_module()
        whole_run = trainer.max_steps > 0 and trainer.max_epochs in (None, -1)
        length = self.steps_per_epoch or (trainer.max_steps if whole_run else _STEPS_PER_EPOCH)
        sampler = self._step_sampler(sources, self.seed)
        sampler.accumulation = accumulation(trainer)
        sampler.solver, state = module.solver, module.run_record.state
        return self._loader(sampler, length, lambda: state.solver.step)

    def _evaluation(self, name: str, source: Source, count: int, key: str) -> StepLoader:
        """Returns a loader over `count` samples. `key` is "val", "test", or one of several sets such as "val/NAME"."""
        sampler = self._step_sampler({name: source}, evaluation_seed(key))
        sampler.count, sampler.set_name = count, key.partition("/")[2] or None
        return self._loader(sampler, -(-count // (sampler.micro_batch * sampler.workers)), lambda: 0)

    def _trainer_and_module(self) -> tuple[Trainer, BatchSizeOwner]:
        if not isinstance(self.trainer, Trainer) or not isinstance(self.trainer.lightning_module, BatchSizeOwner):
            raise BilevelError(
                f"{type(self).__name__} takes its batch sizes from the module's solver. Pass it as "
                "`datamodule=` to a Trainer, with a BilevelModule or an EpisodicModule."
            )
        return self.trainer, self.trainer.lightning_module

    def _step_sampler(self, sources: Mapping[str, Source], seed: int) -> StepSampler:
        """Returns a sampler over sources that seed the global generators themselves, as a `SeededSource` does."""
        trainer, module = self._trainer_and_module()
        module.choose_micro_batch(self)
        sampler = StepSampler(sources, seed, trainer.global_rank, trainer.world_size, module.micro_batch, self._dtype)
        sampler.lockstep, sampler.for_gpu = wants_shards(trainer), is_accelerator(trainer.strategy.root_device)
        sampler.lower_micro_batch = module.lower_micro_batch
        return sampler

    def _loader(self, sampler: StepSampler, length: int, start: Callable[[], int]) -> StepLoader:
        pin_memory = self.trainer is not None and is_accelerator(self.trainer.strategy.root_device)
        workers = self.num_workers
        if workers is None:  # On a CPU, loader processes would take cores away from training.
            workers = spare_cores(self.trainer.num_devices) if self.trainer and pin_memory else 0
        return StepLoader(sampler, length, start, workers, pin_memory)


complete_hooks(StepData, _ESSENTIAL_HOOKS, essential=True)


def data_state(checkpoint: CheckpointDict | None) -> dict[str, Any] | None:
    """Returns the data module's state, with its arguments under "settings" if the command wrote the checkpoint.

    The state's key is the class's name, which may differ, so it is found by content.
    """
    checkpoint = checkpoint or {}
    for entry in checkpoint.values():
        if isinstance(entry, dict) and {"seed", "fingerprint"} <= entry.keys():
            config = command_config(checkpoint) if KEY in checkpoint else None
            return entry | {"settings": ((config or {}).get("data") or {}).get("init_args", {})}
    return None


def spare_cores(devices: int) -> int:
    """Returns the default number of loader processes for one worker.

    A SLURM task has cores of its own. Elsewhere the workers of a node divide its cores among them.
    """
    cores = int(os.environ.get("SLURM_CPUS_PER_TASK", 0)) or suggested_max_num_workers(devices) + 1
    return max(min(cores - 1, _MAX_LOADER_PROCESSES), 0)


def evaluation_seed(key: str) -> int:
    """Returns the fixed seed of the validation or the test data, which all sets of that part have in common."""
    return derive_seed(_EVALUATION_SEED, key.partition("/")[0])


def one_or_several(loaders: list[StepLoader]) -> Any:
    """Returns a single loader by itself and several as a list, as Lightning's hooks expect them."""
    return loaders[0] if len(loaders) == 1 else loaders
