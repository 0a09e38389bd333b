"""A Trainer for use inside another program's call, which leaves that program's files and signal handlers alone."""

import os
import signal
from contextlib import suppress
from typing import Any

from lightning import Callback, LightningModule, Trainer


class _RestoreSignalHandlers(Callback):
    """Puts the calling program's signal handlers back when training starts.

    With Lightning's handlers, SIGTERM would wait for the end of the step, and then end the program with status 0.
    """

    def __init__(self) -> None:
        self._handlers = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGUSR1)}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        for number, handler in self._handlers.items():
            with suppress(ValueError, TypeError):  # It fails off the main thread, or for a handler set outside Python.
                signal.signal(number, handler)


def silent_trainer(steps: int, **settings: Any) -> Trainer:
    """Returns a Trainer for a few steps inside another program's call.

    It draws no bar, writes no file and does not validate. The program keeps its own signal handlers, and a SLURM job's
    checkpoints are not resumed. Use it inside `quiet()` to silence Lightning's remarks too.

    Args:
        steps: The Trainer's `max_steps`.
        settings: Further arguments of the Trainer.

    Examples:
        >>> trainer = bl.silent_trainer(2, accelerator="cpu")
        >>> trainer.fit(tasks.Toy(), tasks.NoData())
        >>> trainer.global_step
        2
    """
    defaults: dict[str, Any] = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    defaults["default_root_dir"] = os.devnull  # Under SLURM, Lightning resumes from any `hpc_ckpt` in its folder.
    given = settings.get("callbacks") or []
    callbacks = [*([given] if isinstance(given, Callback) else given), _RestoreSignalHandlers()]
    arguments: dict[str, Any] = defaults | settings | {"callbacks": callbacks}
    return Trainer(max_steps=steps, limit_val_batches=0, **arguments)
