"""Steps of an episodic module, with none of a Trainer's output or files."""

import os
import signal
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import LambdaCallback
from lightning.pytorch.plugins.environments import LightningEnvironment

import bilevel_lightning as bl


def take_steps(
    module: bl.EpisodicModule,
    sampler: Callable[[np.random.Generator], bl.Episode],
    steps: int,
    device: torch.device,
    seed: int = 0,
    callbacks: Sequence[Callback] = (),
    **settings: Any,
) -> None:
    off: dict[str, Any] = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    callers_handler = signal.getsignal(signal.SIGTERM)

    def give_sigterm_back(*_: object) -> None:
        """Lightning's handler would end the program with success."""
        with suppress(ValueError, TypeError):  # outside the main thread, or for a handler that is not Python's
            signal.signal(signal.SIGTERM, callers_handler)

    with bl.quiet():
        trainer = Trainer(
            accelerator=device.type,
            devices=[device.index] if device.index else 1,
            plugins=[LightningEnvironment()],  # one process, also inside a cluster's job
            default_root_dir=os.devnull,  # so that it does not resume from that job's `hpc_ckpt`
            callbacks=[LambdaCallback(on_train_start=give_sigterm_back), *callbacks],
            max_steps=steps,
            limit_val_batches=0,
            **off | settings,
        )
        trainer.fit(module, datamodule=bl.EpisodicData(sampler, seed=seed))
    module.to(device)
    module.trainer = None
