"""The LightningModule that the shared and the episodic module have in common."""

import inspect
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from numbers import Real
from pathlib import Path
from typing import Any, Literal, cast

import torch
from lightning import LightningModule, Trainer
from torch import Tensor, nn

from ..core.errors import BilevelError, Checks
from ..core.solvers.base import Solver, step_sizes
from ..data.batches import StepBatch
from ..data.evaluation_sets import combined
from ..engine.engine import StepControls, StepEngine, prepare_compiler, settle_compiler
from ..engine.metrics import Metrics
from ..engine.objective import Objective
from ..engine.state.fingerprints import require_same_origins
from ..engine.state.resume import load_training_entry, require_resumable, restore_freezing, training_entry
from ..engine.state.run_state import LossScale, RunState
from ..engine.variables import Groups, Placement, trainable_names
from ..parallel.initialization import fill, reset
from ..parallel.sharding.network import Shards
from ..parallel.sharding.parallelize import spread
from ..runtime.precision import AUTOCAST_TYPES, working_dtype
from ..runtime.randomness import host_defaults
from ..storage.checkpoint_format import FORMAT, KEY, CheckpointDict, package_entry
from ..storage.descriptions import class_name, described, require_same_method
from ..storage.origins import origins_of, same_commits
from .checkpointing import (
    describe_hyperparameters,
    install_checkpoint_io,
    loadable_checkpoint,
    parts_in_config,
    stored_arguments,
)
from .data import TransferHooks, written_hooks
from .in_parts import InParts
from .lightning_patches import (
    clipping,
    complete_hooks,
    datamodule_of,
    defer_eval_mode,
    drop_ddp_wrapper,
    modes_as_flagged,
    trainer_of,
)
from .optimizer import Steps, placeholder_optimizer
from .progress import Budget, is_log_due, report_in_fit, step_output
from .record import Record, config_of
from .requirements import (
    attach,
    check_precision,
    check_sharding,
    check_trainer,
    refuse_lazy_layers,
    refuse_unworkable,
    wants_shards,
)
from .strategy import Sharded, adopted

# This warning is meant for a `configure_model` that shards, and `check_sharding` refuses that combination.
warnings.filterwarnings("ignore", "You're using the WeightAveraging callback with a model that overrides")

_ESSENTIAL_HOOKS = ("configure_model", "on_save_checkpoint", "on_load_checkpoint")
_OPTIONS_BEFORE_BATCH_SIZE = list(inspect.signature(LightningModule.log).parameters).index("batch_size") - 3


class SolverModule(LightningModule):
    """The base of `BilevelModule` and `EpisodicModule`, which implements Lightning's hooks.

    Its private names start with `_bl_`, so that they do not collide with those of a subclass.

    `configure_model`, `on_save_checkpoint` and `on_load_checkpoint` run even if a subclass overrides them without
    calling `super()`. A subclass that is declared with `essential_hooks=True` gets the same guarantee for its own
    versions of them.

    Attributes:
        run_record: The run's `solver_state`, `diagnostics`, `results` and `config`.
        same_on_all_workers: Set it when every worker builds the same network, as from one file. Sharding then
            does not compare the copies, and so reads only the local shard of memory-mapped weights.
        starts_trained: Whether the starting weights are pretrained. A `Run` then also tests them, and lets validation
            choose an interpolation between them and the trained weights. A `Pretrained` backbone sets it.
        start_may_win: Set it if the starting weights are a sound result, so that a `Run` that keeps them does not warn.
        use_compile: Whether to apply `torch.compile`, from the second step on, to the training passes that need only
            first derivatives. "auto" does so on a GPU if the run is long enough to gain from it, and a resumed run
            keeps its choice. A sharded network runs eagerly, and so does one whose inputs change their shape.
        output_names: The names or glob patterns of the files and folders that `save_outputs` writes. A `Run` refuses to
            start if one of them is a user's own, where it would otherwise find that out after training.
    """

    same_on_all_workers = False
    starts_trained = False
    start_may_win = False
    use_compile: bool | Literal["auto"] = "auto"
    output_names: tuple[str, ...] = ()

    _bl_shards: Shards | None = None
    _BL_DATA: type

    def __init__(self, solver: Solver) -> None:
        super().__init__()
        with Checks(self) as check:
            check.instance(Solver, solver=solver)
        self.automatic_optimization = False
        self.solver = solver
        self.run_record = Record(RunState(solver.State()))

    def __init_subclass__(cls, *, essential_hooks: bool = False, **options: object) -> None:
        super().__init_subclass__(**options)
        complete_hooks(cls, _ESSENTIAL_HOOKS, essential=essential_hooks)
        defer_eval_mode(cls)

    @property
    def solver_state(self) -> Any:
        """The solver's state, such as its step and its adaptive matrices."""
        return self.run_record.solver_state

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "trainer" and isinstance(value, Trainer):
            attach(value, self, self.solver, starts_trained=self.starts_trained)
        super().__setattr__(name, value)

    def _bl_groups(self) -> Groups:
        """Returns the upper parameters, and the lower ones too if they persist across steps."""
        raise NotImplementedError

    def _bl_network(self) -> nn.Module:
        """Returns the network that sharding spreads over the workers."""
        raise NotImplementedError

    def _bl_parts(self) -> dict[str, Any]:
        """Returns the constructor's arguments that a checkpoint must describe, since its weights do not show them."""
        return {"solver": self.solver}

    def _bl_check_sharding(self, check: Checks) -> None:
        """Adds to `check` whatever this kind of module requires of a sharded run."""
        raise NotImplementedError

    def _bl_objective(self, groups: Groups, placement: Placement, metrics: Metrics) -> Objective:
        raise NotImplementedError

    def _bl_placement(self) -> Placement:
        workers = 1 if trainer_of(self) is None else self.trainer.world_size
        return Placement(self.device, self.global_rank, workers, self._bl_shards)

    def _bl_engine(self, *, trains: bool = True) -> StepEngine:
        """Builds an engine. It is not cached, since a program may replace the solver, a loss or a layer at any time."""
        placement, state = self._bl_placement(), self.run_record.state
        objective = self._bl_objective(self._bl_groups() if trains else (), placement, state.metrics)
        return StepEngine(self.solver, objective, placement, state)

    @property
    def micro_batch(self) -> int:
        """The largest number of samples that a worker takes in one pass."""
        raise NotImplementedError

    @property
    def lower_micro_batch(self) -> int | None:
        """A smaller limit for the lower batch, on which Hessian-vector products are taken, or `None`."""
        return self.solver.projection.micro_batch

    def choose_micro_batch(self, data: Any) -> None:
        """Measures a `micro_batch` that depends on the memory. The data module calls it before it builds a loader."""

    def bears(self, dtype: torch.dtype) -> bool:
        """Returns whether the hypergradient stays accurate enough when the network runs in this 16-bit type."""
        raise NotImplementedError

    @property
    def _bl_mixed(self) -> torch.dtype | None:
        """The type that forward passes autocast to, if any."""
        return None if trainer_of(self) is None else AUTOCAST_TYPES.get(self.trainer.precision)

    def _apply(self, *arguments: object, **options: object) -> Any:
        super()._apply(*arguments, **options)
        if self._bl_shards is not None:
            self._bl_shards.refresh()
        return self

    def initialize_layer(self, name: str, layer: nn.Module) -> None:
        """Fills a layer that was built on the meta device. The default calls its `reset_parameters`.

        One block is in memory at a time. This is called for each layer in that block and around it, the
        innermost first, and writes to the other tensors are lost. The values do not depend on the workers.

        Args:
            name: The layer's name in the module, such as "lower.blocks.3.norm".
            layer: The layer to fill.
        """
        reset(layer)

    def frozen_dtype(self, device: torch.device | None) -> torch.dtype | None:
        """Returns the type that the module gives its frozen weights on this device, or `None` if it leaves them alone.

        The estimate of a run's memory uses it.
        """
        return None

    def configure_model(self) -> None:
        """Initialises what was built on the meta device, and shards the network if the strategy asks for that."""
        trainer = trainer_of(self)
        if trainer is not None and trainer.world_size > 1:
            require_same_origins(self)
        if trainer is not None and trainer.state.fn == "fit":
            refuse_unworkable(trainer, self)  # This second check also sees the callbacks of `configure_callbacks`.
        if trainer is not None and wants_shards(trainer):
            strategy = adopted(trainer)
            self._bl_shards = self._bl_shards or self._bl_shard(strategy)
            return
        if trainer is not None:
            with Checks(self) as check:
                check.that(
                    self._bl_shards is None,
                    "It is sharded, and this Trainer is not; use that strategy, or load its checkpoint in a new "
                    "module.",
                )
            install_checkpoint_io(trainer)
        fill(self, self.initialize_layer)

    def _bl_shard(self, strategy: Sharded) -> Shards:
        with Checks(self) as check:
            self._bl_check_sharding(check)
            check_sharding(check, self.trainer, self)
        refuse_lazy_layers(self)
        return spread(self, self._bl_network(), strategy.plan, self.initialize_layer, self.same_on_all_workers)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Lightning calls this once in each fit, after the device is set. The checks stand here because a subclass may
        # override `setup` or `on_fit_start` without calling `super()`.
        trainer, record, groups = self.trainer, self.run_record, self._bl_groups()
        check_precision(trainer, supports_float16=self.bears(torch.float16))
        check_trainer(trainer, self, groups)
        drop_ddp_wrapper(trainer)
        if not trainer.ckpt_path and trainer.global_step == 0:
            record.state.restart(self.solver.State(), trainable_names(self))
        scaled = trainer.precision == "16-mixed"
        record.state.loss_scale = (record.state.loss_scale or LossScale()) if scaled else None
        record.budget = None
        return Steps(groups, step_sizes(self.solver, self.solver.State(), 0.0))

    def _bl_require_step(self, batch: object) -> None:
        if not isinstance(batch, StepBatch) or not isinstance(datamodule_of(self.trainer), self._BL_DATA):
            raise BilevelError(
                f"{type(self).__name__} draws its own batches, and cannot use other loaders. "
                f"Pass `datamodule={self._BL_DATA.__name__}(...)`."
            )

    def _on_before_batch_transfer(self, batch: Any, dataloader_idx: int = 0) -> Any:
        return batch if isinstance(batch, StepBatch) else super()._on_before_batch_transfer(batch, dataloader_idx)

    def _apply_batch_transfer_handler(
        self, batch: Any, device: torch.device | None = None, dataloader_idx: int = 0
    ) -> Any:
        if isinstance(batch, StepBatch):
            return self._bl_defer_transfer(batch, device, dataloader_idx)
        return super()._apply_batch_transfer_handler(batch, device, dataloader_idx)

    def _bl_defer_transfer(
        self, batch: StepBatch, device: torch.device | None = None, dataloader_idx: int = 0
    ) -> StepBatch:
        """Hands the user's transfer hooks to the batch, since the engine reads and moves its micro-batches later."""
        batch.set_index = dataloader_idx
        if overridden := written_hooks(self.trainer):
            overrides_transfer, dtype = "transfer_batch_to_device" in overridden, working_dtype(self)
            hooks = TransferHooks(
                self._call_batch_hook, overrides_transfer, device or self.device, dtype, dataloader_idx
            )
            batch.transfer = datamodule_of(self.trainer)._transferring(hooks)
        return batch

    def training_step(self, batch: StepBatch, batch_idx: int) -> Any:
        self._bl_require_step(batch)
        trainer, record, engine = self.trainer, self.run_record, self._bl_engine()
        optimizer, state, groups = placeholder_optimizer(trainer), engine.state, engine.objective.groups
        if record.budget is None:  # This is the first step of the fit.
            optimizer.restore(record.stored_groups)
            record.budget, record.stored_groups = Budget(trainer), []
            engine.begin()
        engine.track_freezing()
        prepare_compiler(state, self.use_compile, engine.placement)
        progress = record.budget.progress(self.global_step, state)
        optimizer.set_step_sizes(
            step_sizes(self.solver, state.solver, progress), groups
        )  # Callbacks may have added groups.
        state.flags.local["time"] = record.budget.time_spent() if trainer.is_global_zero else 0.0
        engine.step(batch, StepControls(progress, optimizer.rates(self, self.solver, groups), clipping(trainer)))
        settle_compiler(state, self.use_compile, engine.placement, record.budget.steps_at_most())
        cast(Steps, self.optimizers()).step()  # This advances `global_step`.
        optimizer.set_step_sizes(
            step_sizes(self.solver, state.solver, record.budget.progress(self.global_step, state)), groups
        )
        if self.global_step == trainer.max_steps:
            trainer.should_stop = True  # This makes Lightning validate the last weights.
        if is_log_due(trainer):
            self.report(engine.training_metrics())
        return step_output(state)

    def report(self, metrics: dict[str, float]) -> None:
        """Logs numbers that are the same on every worker, together with the step, the samples and the time."""
        trainer, state = self.trainer, self.run_record.state
        if trainer.sanity_checking and not self.run_record.validates_start:
            return
        if trainer.state.fn == "fit":
            report_in_fit(trainer, state, metrics)
            return
        state.metrics.results.update(metrics)
        with host_defaults(torch.get_default_dtype()):  # `validate` returns only what goes through `log`.
            self.log_dict(metrics, batch_size=1, sync_dist=trainer.world_size > 1, add_dataloader_idx=False)

    def log(self, name: str, value: Any, prog_bar: bool = False, *options: Any, **named: Any) -> None:
        """Logs a value as in Lightning, except inside a loss.

        There it logs the mean over the step's samples, which an evaluation reports as `val/NAME` or `test/NAME`.
        """
        loss_logger = self.run_record.state.metrics.loss_logger
        if loss_logger.is_recording and isinstance(value, Tensor | Real | nn.Module):
            loss_logger.add(name, value)
            if prog_bar:
                loss_logger.shown.add(name)
        else:
            if len(options) < _OPTIONS_BEFORE_BATCH_SIZE and named.get("batch_size") is None:
                named["batch_size"] = 1  # Lightning would try to infer it from the batch, which is a whole step.
            super().log(name, value, prog_bar, *options, **named)

    def validation_step(self, batch: StepBatch, batch_idx: int, dataloader_idx: int = 0) -> None:
        limits = self.trainer.num_sanity_val_batches if self.trainer.sanity_checking else self.trainer.num_val_batches
        self._bl_evaluate(batch, "val", batch_idx, limits)

    def test_step(self, batch: StepBatch, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._bl_evaluate(batch, "test", batch_idx, self.trainer.num_test_batches)

    def _bl_evaluate(self, batch: StepBatch, part: str, index: int, limits: Sequence[float]) -> None:
        """Evaluates one batch, and reports the scores after the last one.

        An evaluation starts and ends here because a subclass may override the epoch's hooks without calling `super()`.
        """
        self._bl_require_step(batch)
        engine, metrics = self._bl_engine(trains=False), self.run_record.state.metrics
        if index == 0:
            metrics.start_evaluation(first_set=batch.set_index == 0)
        with modes_as_flagged(self):
            engine.evaluate(batch, part)
        if index + 1 != limits[batch.set_index]:
            return
        if batch.set_name is None:
            self.report(engine.scores(part))
            return
        metrics.sets[batch.set_name] = engine.scores(part)
        if batch.set_index + 1 == len(limits):
            self.report(combined(part, metrics.sets))

    def on_save_checkpoint(self, checkpoint: CheckpointDict) -> None:
        checkpoint[KEY] = {"format": FORMAT, "config": config_of(self), "parts": described(self._bl_parts())}
        checkpoint[KEY]["origins"] = {layer: asdict(origin) for layer, origin in origins_of(self).items()}
        describe_hyperparameters(checkpoint, plain_only=self.run_record.in_run)
        if "optimizer_states" in checkpoint:
            engine = self._bl_engine()
            engine.track_freezing()
            groups = engine.objective.groups
            checkpoint[KEY]["training"] = training_entry(engine.state, self.solver, groups, self._bl_shards)

    def on_load_checkpoint(self, checkpoint: CheckpointDict) -> None:
        if "frozen" in package_entry(checkpoint):
            raise BilevelError(
                "This checkpoint has its frozen weights in another file, and was not loaded by its path. Give the "
                "path, or first run `bilevel-lightning merge` on it."
            )
        parts, trainer = package_entry(checkpoint).get("parts", {}), trainer_of(self)
        if trainer is not None:
            require_same_method(parts.get("method"), described(self._bl_parts().get("method")))
        stored = checkpoint["state_dict"].get(next(iter(trainable_names(self) or dict(self.named_parameters()))))
        if trainer.precision == "64-true" if trainer else getattr(stored, "dtype", None) == torch.float64:
            self.double()  # Lightning converts only after loading, which would round the weights.
        if trainer is not None and trainer.state.fn == "fit":
            self._bl_resume(checkpoint, class_name(parts.get("solver")) or "AdaVSPAG")

    def _bl_resume(self, checkpoint: CheckpointDict, solver_name: str) -> None:
        if (entry := package_entry(checkpoint).get("training")) is None:
            raise BilevelError("This checkpoint holds only weights. Resume from `last.ckpt`.")
        restore_freezing(self, entry)
        groups, trainable = self._bl_groups(), trainable_names(self)
        require_resumable(entry, solver_name, self.solver, groups, trainable)
        load_training_entry(self.run_record.state, entry, self.solver, groups, self._bl_shards, trainable)
        optimizers = checkpoint["optimizer_states"]
        self.run_record.stored_groups = [group for optimizer in optimizers for group in optimizer["param_groups"]]

    @classmethod
    def load_from_checkpoint(cls, checkpoint_path: Any, *options: Any, **arguments: Any) -> Any:
        """Loads a module as Lightning does, and also from a sharded folder.

        The method, the solver and `transductive` come from the checkpoint unless you pass them.
        """
        with loadable_checkpoint(checkpoint_path, arguments.get("weights_only")) as (file, checkpoint):
            parts = package_entry(checkpoint).get("parts") or parts_in_config(checkpoint)
            stored = stored_arguments(cls, checkpoint, parts, arguments)
            load: Any = super().load_from_checkpoint
            with same_commits(checkpoint):
                module = load(file, *options, **stored, **arguments)
        if "method" not in arguments:
            require_same_method((parts or {}).get("method"), described(module._bl_parts().get("method")))
        return module

    def finish(self, in_parts: InParts) -> dict[str, float]:
        """Does a task's last work in a `Run`, with the best weights and on every worker, before `save_outputs`.

        Use it for a long pass, such as one over a whole pool of data. `best.ckpt` gets what it changes in the module. A
        run that is stopped meanwhile calls it again.

        Returns:
            Further entries of `metrics.json`.
        """
        return {}

    def save_outputs(self, folder: Path) -> list[Path]:
        """Writes a task's own results at the end of a `Run`, with the best weights, on rank 0.

        Under sharding the other ranks call it too, with a folder that is then thrown away. Write with `atomic_write`,
        `atomic_folder` or `write_csv`, which never replace a user's own file, and list the names in `output_names`.

        Returns:
            The files that were written. The pictures among them go to W&B.
        """
        return []

    def load_random_iterate(self) -> None:
        """Loads the random iterate, which is the paper's output, into the parameters.

        Further training goes on from the last iterate.
        """
        if self.run_record.state.solver.output is not None:
            self._bl_engine().load_random_iterate()


complete_hooks(SolverModule, _ESSENTIAL_HOOKS, essential=True)
