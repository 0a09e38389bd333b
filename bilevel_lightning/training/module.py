"""What both kinds of module share: Lightning's hooks, each of which hands its job on."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from torch import Tensor, nn

from ..core.errors import BilevelError, Checks
from ..core.problems import Problem
from ..core.solvers.contract import Solver, SolverState
from ..data.shares import Step, converted
from ..engine.buffers import BufferLedger
from ..engine.diagnostics import Diagnostics
from ..engine.sharded_variables import ShardedVariables
from ..engine.variables import Variables, trainable_names
from ..parallel.collectives import StepReduce
from ..parallel.initialization import reset
from ..parallel.sharding.network import Shards
from ..runtime.allocator import tune_allocator
from ..runtime.precision import full_precision
from ..runtime.randomness import forked_generators
from ..storage.checkpoint_format import KEY, own_entry
from ..storage.descriptions import described, require_same_method, stored_arguments
from . import checkpointing, reporting, stepping
from . import preparation as placement
from .optimizer import Steps
from .record import Record
from .requirements import check_trainer, hide_clipping

# It is meant for modules whose `configure_model` shards, and `placement` refuses that case.
warnings.filterwarnings("ignore", "You're using the WeightAveraging callback with a model that overrides")

# The record's fields that can be set through the module, and the types that mark a value as meant for them.
_SETTABLE = {"solver_state": SolverState, "diagnostics": Diagnostics, "results": dict, "ballot": dict, "tally": dict}


class _OutputRule(Callback):
    def on_train_end(self, trainer: Trainer, pl_module: Any) -> None:
        pl_module.load_random_iterate()


class SolverModule(LightningModule):
    """The base of `BilevelModule` and `EpisodicModule`. Its private names start with `_bl_`, to leave others free.

    Attributes:
        run_record: The run's `solver_state`, `diagnostics`, `results`, `ballot`, `tally` and `config`.
            Each can be read from the module too, unless the module has something of its own by that name.
        same_on_all_workers: Set it when every worker builds the same network, as from one file. Sharding then
            leaves out its broadcast, and so reads only each worker's own part of mapped weights.
    """

    same_on_all_workers = False

    _bl_shards: Shards | None = None
    _BL_DEFAULT_MICRO_BATCH: int
    _BL_BUFFER_ACCOUNTS: int
    _BL_DATA: type

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        with Checks(self) as check:
            check.instance(Solver, solver=solver)
        self.automatic_optimization = False
        self.solver = solver
        self.run_record = Record(solver.State())
        self._bl_budget: stepping.Budget | None = None

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name in (*_SETTABLE, "config") and "run_record" in vars(self):
                return getattr(self.run_record, name)
            raise

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "trainer" and value is not None:
            hide_clipping(value)
        if isinstance(value, _SETTABLE.get(name, ())) and "run_record" in vars(self):
            setattr(self.run_record, name, value)
        else:
            super().__setattr__(name, value)

    def _bl_groups(self) -> Sequence[Sequence[Tensor]]:
        """The upper parameters, and the lower ones where they live across steps."""
        raise NotImplementedError

    def _bl_network(self) -> nn.Module:
        """What sharding spreads over the workers."""
        raise NotImplementedError

    def _bl_parts(self) -> dict[str, Any]:
        """The arguments that the weights do not tell."""
        return {"solver": self.solver}

    def _bl_check_sharding(self, check: Checks) -> None:
        raise NotImplementedError

    def _bl_estimator(self, step: Step, variables: Variables, ledger: BufferLedger, reduce: StepReduce) -> Problem:
        raise NotImplementedError

    def _bl_evaluate(self, step: Step) -> None:
        """Adds this worker's share to its running sums."""
        raise NotImplementedError

    def _bl_summarise(self, part: str) -> None:
        """Reports the sums of all workers under `part`, and clears them."""
        raise NotImplementedError

    @property
    def micro_batch(self) -> int:
        return self.solver.micro_batch or self._BL_DEFAULT_MICRO_BATCH

    @property
    def _bl_mixed(self) -> bool:
        return self._trainer is not None and self.trainer.precision == "bf16-mixed"

    def _bl_variables(self) -> Variables:
        return (
            Variables(self._bl_groups())
            if self._bl_shards is None
            else ShardedVariables(self._bl_groups(), self._bl_shards)
        )

    def _bl_run(self, call: Callable[[], Any]) -> Any:
        """Calls what may read the network's weights."""
        return call() if self._bl_shards is None else self._bl_shards.run(call)

    def _apply(self, *arguments: Any, **options: Any) -> Any:
        super()._apply(*arguments, **options)
        if self._bl_shards is not None:
            self._bl_shards.refresh()
        return self

    def initialize_layer(self, name: str, layer: nn.Module) -> None:
        """Fills a layer that was built on the meta device. The default calls its `reset_parameters`.

        One block is in memory at a time. This is called for each layer in that block and around it, the
        innermost first, and writes to the other tensors are lost. The values do not depend on the workers.

        Args:
            name: The layer's, such as "lower.blocks.3.norm".
            layer: The layer.
        """
        reset(layer)

    def configure_model(self) -> None:
        placement.place(self)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Lightning calls this once a fit, after the device is set: the place for checks that a
        # subclass's own `setup` or `on_fit_start` cannot hide.
        check_trainer(self)
        record = self.run_record
        if not self.trainer.ckpt_path and self.trainer.global_step == 0:  # a new run, even of a trained module
            record.solver_state, record.diagnostics, record.tally = self.solver.State(), Diagnostics(), {}
            record.last_iterate, record.first_trainable = None, trainable_names(self)
        self._bl_budget = None
        if self.device.type == "cpu":
            tune_allocator(sum(p.numel() for p in self._bl_groups()[-1]), sharded=self._bl_shards is not None)
        return Steps(self._bl_groups(), stepping.step_sizes(self.solver, self.solver.State(), 0.0))

    def configure_callbacks(self) -> Any:
        return [_OutputRule()] if self.solver.output == "random" else []

    def _bl_receive(self, batch: Any) -> None:
        """Moves a step's samples to the parameters' device and type."""
        if not isinstance(batch, Step) or not isinstance(getattr(self.trainer, "datamodule", None), self._BL_DATA):
            raise BilevelError(
                f"{type(self).__name__} draws its own batches, and cannot use other loaders. "
                f"Pass `datamodule={self._BL_DATA.__name__}(...)`."
            )
        convert = self._bl_converter()
        for share in batch.shares.values():
            share.convert(convert)

    def _bl_converter(self) -> Callable[[Tensor], Tensor]:
        return partial(converted, like=next(self.parameters()))

    def training_step(self, batch: Step, batch_idx: int) -> None:
        self._bl_receive(batch)
        self._bl_budget = self._bl_budget or stepping.begin(self)
        stepping.take_step(self, batch, self._bl_budget)

    def report(self, metrics: dict[str, float]) -> None:
        """Logs numbers that are the same on every worker, against the step, the samples and the time."""
        reporting.report(self, metrics)

    def log(self, name: str, value: Any, prog_bar: bool = False, *options: Any, **named: Any) -> None:
        """Inside a loss it gives the mean over the step's samples, and `val/NAME` or `test/NAME` in evaluation."""
        notes = self.run_record.notes
        if notes.listening and isinstance(value, Tensor | Real):
            notes.add(name, value)
            notes.shown.update([name] * prog_bar)
        else:
            super().log(name, value, prog_bar, *options, **named)

    def validation_step(self, batch: Step, batch_idx: int) -> None:
        self._bl_receive(batch)
        self._bl_evaluate(batch)
        limits = self.trainer.num_sanity_val_batches if self.trainer.sanity_checking else self.trainer.num_val_batches
        # Here and not in an epoch hook, which a subclass may write without calling ours.
        if batch_idx + 1 == limits[0]:
            self._bl_summarise("val")
            reporting.report_notes(self, "val")

    def test_step(self, batch: Step, batch_idx: int) -> None:
        self._bl_receive(batch)
        self._bl_evaluate(batch)
        if batch_idx + 1 == self.trainer.num_test_batches[0]:
            self._bl_summarise("test")
            reporting.report_notes(self, "test")

    @contextmanager
    def _bl_evaluating(self) -> Iterator[None]:
        """Lightning evaluates in inference mode, where a lower problem could not be solved."""
        with torch.inference_mode(False), torch.no_grad(), full_precision(self.device), forked_generators(self.device):
            yield
        self.run_record.diagnostics.start_clock()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["state_dict"].update(self.run_record.stored_weights or {})
        checkpoint[KEY] = checkpointing.entry_of(self, training="optimizer_states" in checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        parts = own_entry(checkpoint).get("parts", {})
        if self._trainer is not None:
            require_same_method(parts.get("method"), described(self._bl_parts().get("method")))
        stored = checkpoint["state_dict"].get(next(name for name, _ in self.named_parameters()))
        if self.trainer.precision == "64-true" if self._trainer else getattr(stored, "dtype", None) == torch.float64:
            self.double()  # Lightning converts only after loading, which would round the weights
        if self._trainer is not None and self.trainer.state.fn == "fit":
            checkpointing.resume(self, checkpoint)

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *options: Any, **arguments: Any) -> Any:
        """As in Lightning. The method, the solver and `transductive` come from the checkpoint unless you pass them."""
        with checkpointing.as_file(checkpoint_path, arguments.get("weights_only")) as (file, checkpoint):
            parts = own_entry(checkpoint).get("parts") or checkpointing.parts_in_config(checkpoint)
            stored = stored_arguments(cls, checkpoint, parts, arguments)
            load: Any = super().load_from_checkpoint
            module = load(file, *options, **stored, **arguments)
        if "method" not in arguments:
            require_same_method((parts or {}).get("method"), described(module._bl_parts().get("method")))
        return module

    def save_outputs(self, folder: Path) -> list[Path]:
        """Writes a task's own results at the end of a `Run`, with the best weights, on the first worker.

        Under sharding the others call it too, with a folder that is then thrown away.

        Returns:
            The files. The pictures among them go to W&B.
        """
        return []

    def load_random_iterate(self) -> None:
        """Puts the paper's output in the parameters. Further training goes on from the last iterate."""
        record = self.run_record
        if record.solver_state.output is not None and record.last_iterate is None:
            variables = self._bl_variables()
            record.last_iterate = variables.start
            variables.load(tuple(vector.to(self.device) for vector in record.solver_state.output))
