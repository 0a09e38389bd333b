"""The same run on the simulated device and on the CPU."""

from collections import Counter

import lightning
import torch
from support.problems import trainer
from torch.distributed.tensor import DTensor

from . import simulated


class Syncs(lightning.Callback):
    """How often each step waited for the device, by the line that did."""

    latest = None

    def __init__(self):
        self.steps, Syncs.latest = [], self

    def on_train_batch_start(self, *_):
        self.before = Counter(simulated.syncs)

    def on_train_batch_end(self, *_):
        self.steps.append(simulated.syncs - self.before)


def trained(build, device, steps=3, start=None, **settings):
    """The weights and the scores. It leaves a checkpoint that is named by its step."""
    torch.manual_seed(0)
    model, data = build()
    settings = {"precision": "64-true", "num_sanity_val_steps": 0, "callbacks": [Syncs()]} | settings
    run = trainer(steps, accelerator=device, **settings)
    run.fit(model, datamodule=data, ckpt_path=start)
    if not torch.distributed.is_initialized():
        run.save_checkpoint(f"{steps}.ckpt")
    weights = model.state_dict()
    weights = {name: value.full_tensor() if isinstance(value, DTensor) else value for name, value in weights.items()}
    scores = {name: value for name, value in model.run_record.results.items() if name.startswith(("val/", "mine"))}
    return {name: value.cpu() for name, value in weights.items()}, scores


def assert_as_on_the_cpu(build, tolerance=1e-8, **settings):
    wanted = trained(
        build, "cpu", **{name: settings[name] for name in settings.keys() & {"steps", "log_every_n_steps"}}
    )
    torch.testing.assert_close(trained(build, "sim", **settings), wanted, atol=tolerance, rtol=0)
