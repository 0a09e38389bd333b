"""A whole run: start or resume, train, test the best weights, and write the results."""

import math
import os
import signal
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from lightning import Trainer
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_info

from ..core.errors import BilevelError, Checks
from ..engine.state.run_state import RunState
from ..storage.files import remove
from ..training.data import StepData
from ..training.lightning_patches import callbacks_of
from ..training.module import SolverModule
from ..training.progress import PassProgress, budget_of
from ..training.record import Record
from ..training.requirements import wants_shards
from ..training.strategy import adopted
from .checkpointing.callback import RunCheckpoint
from .checkpointing.saver import Saver
from .cluster import check_launch
from .finalize import final_results, save_pictures
from .folder import RunFolder
from .loggers.console import show_progress
from .loggers.csv_logger import HistoryLogger
from .loggers.guard import guarded
from .loggers.wandb_logger import WandbCallback
from .monitoring import direction
from .preemption.callback import NOTICE_SECONDS, PreemptionCallback
from .preemption.signals import Preempted, SignalFlags, handlers_kept, requeue
from .resume import announce, load_best, prepare, starting_point

_LAST_UPLOAD_SECONDS = 3600


@dataclass(frozen=True)
class Run:
    """Trains as the `fit` command does: with a folder of results, resuming, signals and a report.

    Use it in the place of `Trainer.fit` for any run that may be stopped. Its folder is the Trainer's
    `default_root_dir`.

    A checkpoint is written after each validation, at a signal and every `checkpoint_minutes`. It loads with
    `weights_only=True`, and is written beside its place, synced and renamed. One of 32 MB or more is written in the
    background from a copy on the host, so `last.ckpt` may be one checkpoint behind for that long.

    At a signal, a long step is given up at its next pass, on all workers together, and the checkpoint is the one from
    before it. A step is long if it has taken two seconds, or usually takes half a second.

    It meets mishaps in these ways:

    - A second job in the folder is refused, on any file system. After a job was killed on another node, or without
      `flock`, the next waits 20 s to see that it is dead.
    - If `last.ckpt` is damaged, it warns and goes on from `previous.ckpt`. A checkpoint of a newer format is refused.
    - On a full disk the last good checkpoint stays, and training goes on. If the final one fails too, the run ends with
      an error.
    - The workers' variables are compared every 50 steps. If they differ, it warns, and all take the first worker's.
    - A step that is not finite is not applied, and all workers stop.
    - A logger that fails gives one warning, and training goes on.

    Args:
        monitor: The metric that chooses the best weights. The default is `val/accuracy` for episodes that classify, and
            otherwise `val/upper_loss`.
        mode: Whether the metric is to be low or high. It is needed unless the metric's name has a word that tells, such
            as "loss", "error", "bits", "accuracy" or "f1".
        checkpoint_minutes: The longest time between two checkpoints. Lower it to lose less when a job is killed.
        artifact: Logs `best.ckpt` to W&B at the end.
        wandb_seconds: The longest wait for W&B when a run is stopped, before its job is requeued.
        progress_minutes: The time between two lines of progress, when the output is no terminal or has no bar.
        notice_seconds: How long before a job's end its scheduler sends the signal. The run warns if a checkpoint takes
            longer. The default is 120 under SLURM, as `scripts/slurm.sbatch` has it.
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
        """Goes on from the folder, or from `ckpt_path`, and gives the contents of `metrics.json`.

        The module ends with the best weights, also when the run was finished before.

        Raises:
            Preempted: After a signal, once the checkpoint is written.
        """
        check_launch(trainer)
        if self.compile is not None:
            model.use_compile = self.compile
        if getattr(trainer, "fast_dev_run", False):  # a trial must not leave a finished run behind
            trainer.fit(model, datamodule=datamodule)
            return model.run_record.results
        folder, state = RunFolder(trainer.default_root_dir), model.run_record.state
        with folder.locked() if trainer.is_global_zero else nullcontext(), ExitStack() as guards:
            start, stored, finished = starting_point(folder, trainer, model, ckpt_path)
            # Bad data is refused before other workers start.
            announce(trainer, prepare(trainer, model, datamodule, "fit", stored))
            del stored
            if finished is not None:
                rank_zero_info(f"{folder.path} is finished, and is left as it is. A larger budget trains on.")
                if model.run_record.config is None:  # the command has no use for the module
                    load_best(folder, trainer, model)
                return finished
            guards.enter_context(handlers_kept())
            guards.enter_context(_taken_over(trainer, model.run_record, fresh=start is None))
            if model.solver.unrolls:
                state.scratch = folder.states, repr(datamodule.state_dict())
                guards.callback(setattr, state, "scratch", None)
                callbacks_of(trainer).append(PassProgress(60 * self.progress_minutes))
            saver = guards.enter_context(closing(Saver(trainer, folder, state)))
            mode = self._mode(resumes=start is not None)
            keeper = RunCheckpoint(folder, state, saver, self.monitor, mode, self.checkpoint_minutes)
            keeper.resumes, saver.last_is_whole = start is not None, start != folder.previous
            keeper.budget = budget_of(trainer)
            if wants_shards(trainer) and start == folder.last:
                adopted(trainer).fallback = folder.previous
            dashboards = self._equip(trainer, state, keeper, guards)
            show_progress(trainer, state, self.progress_minutes)
            try:
                trainer.fit(model, datamodule=datamodule, ckpt_path=start, weights_only=True)
                results = final_results(trainer, model, datamodule, keeper)
                self._publish(trainer, model, folder, results, dashboards)
            except BaseException as error:
                for dashboard in dashboards:
                    dashboard.close(1, self.wandb_seconds, preempted=isinstance(error, Preempted))
                if isinstance(error, Preempted) and trainer.is_global_zero:
                    rank_zero_info(str(error))
                    if error.signal == signal.SIGUSR1:
                        requeue()
                raise
            for dashboard in dashboards:
                dashboard.close(0, _LAST_UPLOAD_SECONDS)
            return results

    def _publish(
        self,
        trainer: Trainer,
        model: SolverModule,
        folder: RunFolder,
        results: dict[str, float],
        dashboards: list[WandbCallback],
    ) -> None:
        """The results are written last, since they mark the run as finished."""
        if trainer.is_global_zero:
            remove(folder.states)
            files = save_pictures(folder, model, results)
            for dashboard in dashboards:
                dashboard.publish(model.run_record.solver_state.step, results, files, self.artifact)
            try:
                folder.write_results(results)
            except OSError as error:
                raise BilevelError(f"{folder.results} cannot be written: {error}. Make room.") from None
        elif wants_shards(trainer):  # its outputs may run the network, which needs every worker
            with tempfile.TemporaryDirectory() as scratch:
                model.save_outputs(Path(scratch))

    def _equip(
        self, trainer: Trainer, state: RunState, keeper: RunCheckpoint, guards: ExitStack
    ) -> list[WandbCallback]:
        folder = keeper.folder
        # The user's own comes first, and so stays the module's `logger`.
        loggers = [*trainer.loggers, HistoryLogger(folder.history)]
        trainer.loggers = [guards.enter_context(guarded(logger)) for logger in loggers]
        dashboards = [
            WandbCallback(logger, folder, state)
            for logger in trainer.loggers
            if isinstance(logger, WandbLogger) and trainer.is_global_zero
        ]
        keeper.saver.listeners = [dashboard.saved for dashboard in dashboards]
        notice = NOTICE_SECONDS if self.notice_seconds is None and "SLURM_JOB_ID" in os.environ else self.notice_seconds
        timekeeper = PreemptionCallback(keeper, state.ballot, notice, self.wandb_seconds if dashboards else 0.0)
        callbacks_of(trainer).extend([SignalFlags(state.ballot), *dashboards, timekeeper, keeper])
        return dashboards

    def _mode(self, *, resumes: bool) -> str | None:
        try:
            return self.monitor and direction(self.monitor, self.mode, "run.monitor")
        except BilevelError:
            if resumes:  # it began when that was the default
                return "max"
            raise


@contextmanager
def _taken_over(trainer: Trainer, record: Record, *, fresh: bool) -> Iterator[None]:
    """A new run validates its starting weights in full, in the place of Lightning's sanity check."""
    steps, record.in_run, record.validates_start = vars(trainer)["num_sanity_val_steps"], True, fresh
    vars(trainer)["num_sanity_val_steps"] = math.inf if fresh else steps
    try:
        yield
    finally:
        vars(trainer)["num_sanity_val_steps"], record.in_run, record.validates_start = steps, False, False
