"""A whole run: start or resume, train, test the best weights, and write the results."""

import os
import signal
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from lightning import Trainer
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_info

from ..core.errors import BilevelError, Checks
from ..core.trees import leaves
from ..engine.state.folder_store import remove_states, stored_states
from ..engine.state.run_state import RunState
from ..storage.temporary import temporary_folder
from ..training.data import StepData
from ..training.lightning_patches import callbacks_of, full_sanity_check
from ..training.module import SolverModule
from ..training.progress import PassProgress, budget_of
from ..training.record import Record, config_of
from ..training.requirements import wants_shards
from ..training.strategy import adopted
from .checkpointing.callback import RunCheckpoint
from .checkpointing.saver import Saver
from .cluster import check_launch, supervised
from .finalize import final_results, save_pictures
from .folder import RunFolder
from .loggers.console import show_progress
from .loggers.csv_logger import HistoryLogger
from .loggers.guard import guarded
from .loggers.wandb_logger import WandbCallback
from .monitoring import direction
from .parts import FOLDER, remove_parts
from .preemption.callback import NOTICE_SECONDS, PreemptionCallback
from .preemption.signals import Preempted, SignalFlags, handlers_kept, requeue
from .results.tested import write_own_test
from .resume import find_resume_point, load_best, log_setup, set_up_data, states_key

_LAST_UPLOAD_SECONDS = 3600


@dataclass(frozen=True)
class Run:
    """Trains as the `fit` command does: with a folder of results, resuming, signals and a report.

    Use it in the place of `Trainer.fit` for any run that may be stopped. Its folder is the Trainer's
    `default_root_dir`.

    A checkpoint is written after each validation, at a signal and every `checkpoint_minutes`. It loads with
    `weights_only=True`, and is written to a temporary file, synced and renamed. One of 32 MB or more is written in the
    background from a copy on the host, so `last.ckpt` may be one checkpoint behind for that long.

    At a signal, all workers abandon a long step at its next pass through the network, and the checkpoint has the state
    from before that step. A step is long if it has taken two seconds, or usually takes half a second.

    Failures are handled as follows:

    - A second job in the folder is refused, on any file system. After a job was killed on another node, or without
      `flock`, the next job waits 20 s to be sure that the first is dead.
    - A run that would replace a file that it did not write, or one that it reads, is refused before it trains.
    - If `last.ckpt` is damaged, the run warns and resumes from `previous.ckpt`. A newer checkpoint format is refused.
    - On a full disk the last good checkpoint stays, and training goes on. If the final one fails too, the run ends with
      an error.
    - The workers' variables are compared every 50 steps. If they differ, the run warns and all take rank 0's.
    - A step that is not finite is not applied, and all workers stop.
    - A worker that has waited a minute for the others says so. After the strategy's `timeout` it gives up, and ends the
      workers that it has started.
    - A logger that fails gives one warning, and training goes on.

    Args:
        monitor: The metric that chooses the best weights. The default is `val/accuracy` for episodes that classify, and
            otherwise `val/upper_loss`.
        mode: Whether a low or a high metric is better. It is needed unless the metric's name has a telling word, such
            as "loss", "error", "bits", "accuracy" or "f1".
        checkpoint_minutes: The longest time between two checkpoints. Lower it to lose less when a job is killed.
        artifact: Logs `best.ckpt` to W&B at the end.
        wandb_seconds: The longest wait for W&B when a run is stopped, before its job is requeued.
        progress_minutes: The time between two lines of progress, when the output is no terminal or has no bar.
        notice_seconds: The grace period between the scheduler's signal and the job's end. The run warns if a checkpoint
            takes longer. The default is 120 under SLURM, as in `scripts/slurm.sbatch`.
        compile: Turns `torch.compile` on or off for the passes that need only first derivatives. The default is the
            module's `use_compile`, which compiles on a GPU where that pays back within the run.

    Examples:
        >>> quiet = {"enable_checkpointing": False, "enable_model_summary": False}
        >>> trainer = lightning.Trainer(max_steps=5, default_root_dir="runs/mine", **quiet)
        >>> results = bl.Run("toy/residual", "min").fit(trainer, tasks.Toy(), tasks.NoData())
        >>> results["best/step"]
        5
    """

    monitor: str | None = None
    mode: Literal["min", "max"] | None = None
    checkpoint_minutes: float = 10.0
    artifact: bool = False
    wandb_seconds: float = 30.0
    progress_minutes: float = 1.0
    notice_seconds: float | None = None
    compile: bool | None = None

    def __post_init__(self) -> None:
        with Checks(self) as check:
            check.non_negative(
                checkpoint_minutes=self.checkpoint_minutes,
                wandb_seconds=self.wandb_seconds,
                progress_minutes=self.progress_minutes,
                notice_seconds=self.notice_seconds or 0,
            )
            check.that(self.mode in (None, "min", "max"), f'`mode` is {self.mode!r}; give "min" or "max".')
            check.that(
                not (self.monitor or "").startswith("test/"),
                "`monitor` is a test metric; choose the weights on a `val/` metric.",
            )

    def fit(
        self, trainer: Trainer, model: SolverModule, datamodule: StepData, ckpt_path: str | Path | None = None
    ) -> dict[str, float]:
        """Starts a run or resumes it from its folder or `ckpt_path`, and returns the contents of `metrics.json`.

        The module ends with the best weights, also when the run was finished before.

        Raises:
            Preempted: After a signal, once the checkpoint is written.
        """
        check_launch(trainer)
        if self.compile is not None:
            model.use_compile = self.compile
        if getattr(trainer, "fast_dev_run", False):  # This must not leave a finished run behind.
            trainer.fit(model, datamodule=datamodule)
            return model.run_record.results
        folder, state = RunFolder(trainer.default_root_dir, _inputs(model, datamodule)), model.run_record.state
        with folder.locked() if trainer.is_global_zero else nullcontext(), ExitStack() as stack:
            resume_path, checkpoint, finished = find_resume_point(folder, trainer, model, ckpt_path)
            if finished is None and trainer.is_global_zero:
                folder.require_replaceable(config_of(model), _optional_outputs(folder, trainer, model))
            # Bad data is refused before other workers start.
            log_setup(trainer.precision, set_up_data(trainer, model, datamodule, "fit", checkpoint))
            del checkpoint
            if finished is not None:
                rank_zero_info(f"{folder.path} is finished, and is left as it is. A larger budget trains on.")
                if model.run_record.config is None:  # The command does not use the module afterwards.
                    load_best(folder, trainer, model)
                return finished
            stack.enter_context(handlers_kept())
            stack.enter_context(supervised(trainer))
            stack.enter_context(_in_run(trainer, model.run_record, is_new=resume_path is None))
            if model.solver.unrolls:
                state.scratch = folder.states, states_key(trainer, model, datamodule)
                stack.callback(setattr, state, "scratch", None)
                callbacks_of(trainer).append(PassProgress(60 * self.progress_minutes))
            saver = stack.enter_context(closing(Saver(trainer, folder, state)))
            mode = self._mode(resumes=resume_path is not None)
            checkpointer = RunCheckpoint(folder, state, saver, self.monitor, mode, self.checkpoint_minutes)
            checkpointer.resumes, saver.last_is_whole = resume_path is not None, resume_path != folder.previous
            checkpointer.budget = budget_of(trainer)
            if wants_shards(trainer) and resume_path == folder.last:
                adopted(trainer).fallback = folder.previous
            wandb_callbacks = self._add_callbacks(trainer, state, checkpointer, stack)
            show_progress(trainer, state, self.progress_minutes)
            try:
                trainer.fit(model, datamodule=datamodule, ckpt_path=resume_path, weights_only=True)
                results = final_results(trainer, model, datamodule, checkpointer)
                tests = write_own_test(trainer, datamodule, folder, model.run_record.config, results)
                for wandb_callback in wandb_callbacks:
                    wandb_callback.publish_tests(model.run_record.solver_state.step, tests)
                self._write_outputs(trainer, model, folder, results, wandb_callbacks)
            except BaseException as error:
                for wandb_callback in wandb_callbacks:
                    wandb_callback.close(1, self.wandb_seconds, preempted=isinstance(error, Preempted))
                if isinstance(error, Preempted) and trainer.is_global_zero:
                    rank_zero_info(str(error))
                    if error.signal == signal.SIGUSR1:
                        requeue()
                raise
            for wandb_callback in wandb_callbacks:
                wandb_callback.close(0, _LAST_UPLOAD_SECONDS)
            return results

    def _write_outputs(
        self,
        trainer: Trainer,
        model: SolverModule,
        folder: RunFolder,
        results: dict[str, float],
        wandb_callbacks: list[WandbCallback],
    ) -> None:
        """Writes the outputs and uploads them to W&B. The results come last, since they mark the run as finished."""
        if trainer.is_global_zero:
            remove_states(folder.states)
            files = save_pictures(folder, model, results)
            for wandb_callback in wandb_callbacks:
                wandb_callback.publish(model.run_record.solver_state.step, results, files, self.artifact)
            try:
                folder.write_results(results)
            except OSError as error:
                raise BilevelError(f"{folder.results} cannot be written: {error}. Make room.") from None
            remove_parts(folder.path / FOLDER)
        elif wants_shards(trainer):  # `save_outputs` may run the sharded network, which needs every worker.
            with temporary_folder() as scratch:
                model.save_outputs(scratch)

    def _add_callbacks(
        self, trainer: Trainer, state: RunState, checkpointer: RunCheckpoint, stack: ExitStack
    ) -> list[WandbCallback]:
        """Adds the run's loggers and callbacks to the Trainer, and returns the W&B callbacks among them."""
        folder = checkpointer.folder
        wandb_callbacks = [
            stack.enter_context(WandbCallback(logger, folder, state))
            for logger in trainer.loggers
            if isinstance(logger, WandbLogger) and trainer.is_global_zero
        ]
        # The user's logger comes first, so that it stays the module's `logger`.
        loggers = [*trainer.loggers, HistoryLogger(folder.history)]
        trainer.loggers = [stack.enter_context(guarded(logger)) for logger in loggers]
        checkpointer.saver.listeners = [wandb_callback.saved for wandb_callback in wandb_callbacks]
        grace_period = self.notice_seconds
        if grace_period is None and "SLURM_JOB_ID" in os.environ:
            grace_period = NOTICE_SECONDS
        preemption = PreemptionCallback(
            checkpointer, state.flags, grace_period, self.wandb_seconds if wandb_callbacks else 0.0
        )
        callbacks_of(trainer).extend([SignalFlags(state.flags), *wandb_callbacks, preemption, checkpointer])
        return wandb_callbacks

    def _mode(self, *, resumes: bool) -> str | None:
        try:
            return self.monitor and direction(self.monitor, self.mode, "run.monitor")
        except BilevelError:
            if resumes:  # A stored run without a mode was started under the default "max".
                return "max"
            raise


def _inputs(model: SolverModule, data: StepData) -> list[Path]:
    """Returns the files and folders that the settings of the module and of the data name."""
    config = model.run_record.config or {}
    attributes = [value for part in (*model.modules(), data) for value in vars(part).values()]
    attributes += [item for value in vars(data).values() if type(value) is dict for item in value.values()]
    settings = [*leaves([config.get("model"), config.get("data")]), *attributes]
    names = {os.path.expanduser(value) for value in settings if isinstance(value, str | Path)}
    return [Path(name) for name in sorted(names) if os.path.exists(name)]


def _optional_outputs(folder: RunFolder, trainer: Trainer, model: SolverModule) -> list[Path]:
    """Returns what is already there of the files that only some runs write."""
    paths = [path for pattern in model.output_names for path in folder.path.glob(pattern)]
    if model.solver.unrolls:
        paths += [folder.states] if folder.states.is_file() else stored_states(folder.states)
    if any(isinstance(logger, WandbLogger) for logger in trainer.loggers):
        paths.append(folder.wandb_id)
    return paths


@contextmanager
def _in_run(trainer: Trainer, record: Record, *, is_new: bool) -> Iterator[None]:
    """Marks the module as trained by a `Run`. In a new run, the sanity check becomes a full validation of step 0."""
    record.in_run, record.validates_start = True, is_new
    try:
        with full_sanity_check(trainer) if is_new else nullcontext():
            yield
    finally:
        record.in_run, record.validates_start = False, False
