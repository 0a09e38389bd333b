"""Logging to W&B beyond scalars: the config, further x axes, the Hessian's spectrum, images and checkpoints."""

import itertools
import os
import secrets
import signal
import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.loggers import WandbLogger
from lightning.pytorch.utilities import rank_zero_warn

from ...engine.state.run_state import RunState
from ...storage.checkpoints import frozen_file, open_checkpoint
from ...storage.files import atomic_write
from ...storage.text import read_text
from ...training.lightning_patches import (
    log_model_setting,
    replace_log_metrics,
    replace_wandb_run,
    set_wandb_id,
    wandb_defaults,
)
from ...training.record import config_of
from ..folder import RunFolder
from ..preemption.signals import SIGNALS, set_handler
from ..results.tested import Tested
from .guard import guard
from .wandb_labels import default_labels, store_run
from .wandb_tests import entries_of

_AXES = {"by_samples": "progress/samples", "by_time": "progress/seconds"}
_CURVES = ("val/upper_loss", "val/accuracy")

_Action = Callable[[Any, Any], object]
"""Something to do with the `wandb` module and the W&B run."""

_finished_loggers: weakref.WeakSet[WandbLogger] = weakref.WeakSet()


def wandb_run_id(folder: RunFolder) -> str:
    """Returns the id of the folder's W&B run, which stays the same when the run resumes."""
    if folder.wandb_id.exists():
        return read_text(folder.wandb_id).strip()
    return os.environ.get("WANDB_RUN_ID") or secrets.token_hex(4)


class WandbCallback(Callback):
    """A callback that ties a `WandbLogger` to the folder's W&B run, and logs what that logger does not.

    Add it on rank 0 only, and enter it as a context before the logger starts. It makes no collective call.

    A scheduler's SIGTERM also reaches W&B's service, a process that then exits at once. What is logged afterwards is
    kept, and goes to the same run through a new service once the checkpoint is written.
    """

    def __init__(self, logger: WandbLogger, folder: RunFolder, state: RunState) -> None:
        self._logger, self._folder, self._state = logger, folder, state
        self._started = self._terminated = False
        self._config: dict[str, Any] = {}
        self._unsent: list[_Action] = []
        self._stack = ExitStack()

    def __enter__(self) -> Self:
        logger = self._logger
        if logger in _finished_loggers:  # It has served an earlier call.
            _finished_loggers.remove(logger)
            replace_wandb_run(logger, None)
        self._given_id, self._log_metrics = logger.version, logger.log_metrics
        set_wandb_id(logger, self._given_id or wandb_run_id(self._folder))
        replace_log_metrics(logger, lambda metrics, step=None: self._send(lambda *_: self._log_metrics(metrics, step)))
        self._stack.enter_context(wandb_defaults(logger, default_labels(self._folder)))
        return self

    def __exit__(self, *_: object) -> None:
        replace_log_metrics(self._logger, self._log_metrics)
        set_wandb_id(self._logger, self._given_id)
        self._stack.close()

    def _with_run(self, action: _Action) -> None:
        """Does `action` if the logger has started. An error only gives a warning."""
        if self._started:
            with guard(self._logger):
                self._send(action)

    def _send(self, action: _Action) -> None:
        """Does `action`, or keeps it for `_reconnect` if W&B's service has ended."""
        import wandb  # slow to import, and most runs do not use it

        if not self._unsent:
            try:
                action(wandb, self._logger.experiment)
                return
            except Exception:
                if _is_connected(self._logger.experiment):
                    raise
        self._unsent.append(action)

    def _reconnect(self) -> None:
        """Resumes the run through a new service if the old one has ended, and sends what was kept."""
        import wandb

        unsent, self._unsent = self._unsent, []
        if not unsent:
            return
        lost = self._logger.experiment
        with guard(self._logger):
            _stop_service(wandb)
            wandb.run = None  # or Lightning would take it again
            replace_wandb_run(self._logger, None)
            set_wandb_id(self._logger, lost.id)
            try:
                self._describe(wandb, self._logger.experiment)
            except Exception:  # Without a run, Lightning would try again for each row.
                replace_wandb_run(self._logger, lost)
                raise
        for action in unsent:
            with guard(self._logger):
                action(wandb, self._logger.experiment)

    def _describe(self, _: Any, run: Any) -> None:
        run.config.update(self._config, allow_val_change=True)
        # The names must be exact, since Lightning has defined "*" and W&B takes any pattern that matches.
        for (group, axis), name in itertools.product(_AXES.items(), _CURVES):
            run.define_metric(f"{group}/{name.replace('/', '_')}", step_metric=axis)

    def _store_id(self, _: Any, run: Any) -> None:
        stored = wandb_run_id(self._folder) if self._folder.wandb_id.exists() else None
        if stored == run.id:
            return
        if stored is not None:
            rank_zero_warn(
                f"{self._folder.path} was W&B's run {stored}, and goes on as {run.id}, which this program has named or "
                f"started. To keep one run, pass `id={stored!r}` there."
            )
        with atomic_write(self._folder.wandb_id) as file:
            file.write(f"{run.id}\n".encode())

    def _exit_at_sigterm(self) -> None:
        """Outside training there is nothing to save, but the process must live to mark the run as pre-empted."""

        def stop(*_: object) -> None:
            self._terminated = True
            signal.signal(signal.SIGTERM, signal.SIG_IGN)
            raise SystemExit(128 + signal.SIGTERM)

        if self._started:
            set_handler(signal.SIGTERM, stop)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._started = self._logger in trainer.loggers  # One that could not start has been replaced.
        self._exit_at_sigterm()

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            self._exit_at_sigterm()

    on_test_start = on_validation_start

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._config = dict(config_of(pl_module) or {})
        self._with_run(self._store_id)
        self._with_run(self._describe)
        self._with_run(lambda _, run: store_run(self._folder, run))

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.sanity_checking:
            return
        row = self._state.counts() | {"trainer/global_step": trainer.global_step}
        for name in self._state.metrics.results.keys() & set(_CURVES):
            row |= {f"{group}/{name.replace('/', '_')}": self._state.metrics.results[name] for group in _AXES}
        eigenvalues = self._state.metrics.diagnostics.eigenvalues
        spectra = {} if eigenvalues is None else {"projection/eigenvalues": eigenvalues.flatten().tolist()}
        self._with_run(
            lambda wandb, run: run.log(row | {name: wandb.Histogram(spectra[name], num_bins=32) for name in spectra})
        )

    def saved(self, path: Path) -> None:
        """Uploads the checkpoint if `log_model` is "all", as Lightning does only for a `ModelCheckpoint`."""
        if not any(self._state.flags.local.get(number.name) for number in SIGNALS):  # A stop has a time limit.
            self._reconnect()
        if log_model_setting(self._logger) == "all":
            self._with_run(lambda wandb, run: run.log_artifact(_artifact(wandb, run, path)))

    def publish(self, step: int, results: dict[str, float], files: Sequence[Path], artifact: bool) -> None:
        """Logs a finished run's images, tables and results, and `best.ckpt` if an artifact was asked for."""

        def log(wandb: Any, run: Any) -> None:
            pictures = {f"media/{file.stem}": wandb.Image(str(file)) for file in files if file.suffix == ".png"}
            tables = {
                f"tables/{title}": wandb.Table(list(records[0]), [list(record.values()) for record in records])
                for title, records in self._folder.read_highlights().items()
                if records
            }
            run.log(pictures | tables | {"trainer/global_step": step})
            run.summary.update(results)
            if artifact or log_model_setting(self._logger):
                run.log_artifact(_artifact(wandb, run, self._folder.best), aliases=["best"])

        self._with_run(log)

    def publish_tests(self, step: int, tests: Sequence[Tested]) -> None:
        """Logs the scores and the tables of the run's own test under its protocol, as a later test does."""
        if tests:
            self._with_run(lambda wandb, run: run.log(entries_of(wandb, tests) | {"trainer/global_step": step}))

    def close(self, status: int, seconds: float, *, preempted: bool = False) -> None:
        """Finishes the W&B run, and waits at most `seconds` for it.

        The timeout is enforced from another thread, since a client that hangs does not keep its own.
        """

        preempted, is_late = preempted or self._terminated, threading.Event()

        def finish(_: Any, run: Any) -> None:
            if preempted:
                run.mark_preempting()
            run.finish(exit_code=status)

        def send_all() -> None:
            import wandb

            self._with_run(finish)
            if is_late.is_set():  # W&B's exit hook may be stopping the service.
                return
            self._reconnect()
            if preempted:  # A requeue's SIGTERM follows, and W&B's exit hook would fail on the dead service.
                _stop_service(wandb)

        if not self._started:
            return
        _finished_loggers.add(self._logger)
        thread = threading.Thread(target=send_all, daemon=True)
        thread.start()
        thread.join(seconds)
        if thread.is_alive():
            is_late.set()
            rank_zero_warn(
                f"W&B did not finish within {seconds:g} s. `wandb sync` sends the rest from {self._folder.path}."
            )


def _is_connected(run: Any) -> bool:
    try:
        run.status()
    except Exception:
        return False
    return True


def _stop_service(wandb: Any) -> None:
    with suppress(Exception, SystemExit):  # It raises either if the service has ended by itself.
        wandb.teardown()


def _artifact(wandb: Any, run: Any, checkpoint: Path) -> Any:
    """Returns a W&B artifact of the checkpoint and of the frozen weights that it needs."""
    artifact = wandb.Artifact(f"model-{run.id}", type="model")
    frozen = frozen_file(open_checkpoint(checkpoint, verify=False), checkpoint)
    for path, name in ((checkpoint, None), (frozen, frozen and frozen.name)):
        if path is not None:
            (artifact.add_dir if path.is_dir() else artifact.add_file)(str(path), name)
    return artifact
