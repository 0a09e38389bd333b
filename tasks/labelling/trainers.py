"""Steps of an episodic module, with none of a Trainer's output or files."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from lightning import Callback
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
    with bl.quiet():
        trainer = bl.silent_trainer(
            steps,
            accelerator=device.type,
            devices=[device.index] if device.index else 1,
            plugins=[LightningEnvironment()],  # one process, also inside a cluster's job
            callbacks=callbacks,
            **settings,
        )
        trainer.fit(module, datamodule=bl.EpisodicData(sampler, seed=seed))
    module.to(device)
    module.trainer = None
