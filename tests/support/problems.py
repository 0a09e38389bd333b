import json
import os
import signal
import time
from pathlib import Path

import lightning
import torch
import torch.nn.functional as F
from torch import nn
from torch.utils.data import Dataset, TensorDataset

import bilevel_lightning as bl


def trainer(steps=1, **settings):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "accelerator": "cpu"}
    return lightning.Trainer(max_steps=steps, enable_model_summary=False, **quiet | settings)


def blobs(rng, ways=3, shots=2, queries=2):
    """Classes are Gaussian clouds in 6 dimensions. Part of the noise is torch's, as augmentation would be."""
    targets = torch.arange(ways).repeat(shots + queries)
    centres = torch.from_numpy(rng.normal(size=(ways, 6)))
    inputs = centres[targets] + 0.5 * torch.randn(len(targets), 6)
    return bl.Episode(inputs[: ways * shots], targets[: ways * shots], inputs[ways * shots :], targets[ways * shots :])


class Blobs(bl.EpisodicData):
    def __init__(self, num_workers: int = 0):
        super().__init__(blobs, blobs, blobs, val_episodes=5, test_episodes=7, num_workers=num_workers)


class Backbone(nn.Sequential):
    """With batch norm and dropout."""

    def __init__(self):
        super().__init__(nn.Linear(6, 8, bias=False), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.2), nn.Linear(8, 5))


class Named(Backbone):
    def forward(self, left, right):
        return super().forward(torch.cat([left, right], 1))


class WithFrozenPart(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.frozen = nn.Linear(6, 2), nn.Linear(200, 200).requires_grad_(False)

    def forward(self, inputs):
        return self.frozen(self.first(inputs).repeat(1, 100))[:, :5].tanh()


def named_blobs(rng):
    support, targets, query, wanted = blobs(rng)
    support, query = ({"left": inputs[:, :2], "right": inputs[:, 2:]} for inputs in (support, query))
    return bl.Episode(support, targets, query, wanted)


class Noisy(Dataset):
    """Nested samples with random augmentation."""

    def __init__(self, size, seed):
        self.inputs = torch.randn(size, 6, generator=torch.Generator().manual_seed(seed), device="cpu")

    def __len__(self):
        return len(self.inputs)

    def __getitem__(self, index):
        inputs = self.inputs[index]
        return {"inputs": inputs + 0.1 * torch.randn(6), "about": (int(inputs[:3].argmax()), index, f"no. {index}")}


class NoisyData(bl.BilevelData):
    def __init__(self, num_workers: int = 0, size: int = 41):
        super().__init__(Noisy(size, 0), Noisy(23, 1), test=Noisy(2, 2), num_workers=num_workers)


class Reweighted(bl.BilevelModule):
    """Weights on an MLP's samples. x enters both losses, and the lower Hessian is indefinite."""

    def __init__(self, solver: bl.Solver | None = None, lower: nn.Module | None = None):
        lower = lower or nn.Sequential(nn.Linear(6, 5), nn.Tanh(), nn.Linear(5, 3))
        super().__init__(nn.ParameterList([torch.randn(41)]), lower, solver)

    def lower_loss(self, batch):
        labels, index, _ = batch["about"]
        losses = F.cross_entropy(self.lower(batch["inputs"]), labels, reduction="none")
        return (self.upper[0][index].sigmoid() * losses).mean()

    def upper_loss(self, batch):
        return F.cross_entropy(self.lower(batch["inputs"]), batch["about"][0]) + 1e-3 * self.upper[0].square().sum()


class Drifting(Reweighted):
    def on_train_batch_end(self, *_):
        self.upper[0].data += 1e-9 * self.global_rank


class Mishap(lightning.Callback):
    """Once for each `marker`, as a step starts, one worker sends itself a signal or waits for the test."""

    def __init__(self, step: int, action: str, rank: int = 0, marker: str = "mishap"):
        self.step, self.action, self.rank, self.marker = step, action, rank, Path(marker).absolute()

    def on_train_batch_start(self, trainer, module, *_):
        if (trainer.global_step, trainer.global_rank) != (self.step, self.rank) or self.marker.exists():
            return
        if self.action == "wait":
            # The step's all-reduce is next, and the other workers wait in it meanwhile.
            flags = module.run_record.state.flags
            flags.local = _Waiting(flags.local, self.marker)
            return
        self.marker.write_text(str(time.time()))
        if self.action == "nan":
            next(module.parameters()).data.fill_(torch.nan)
        elif self.action == "nudge":
            weight = next(module.parameters()).data
            weight[0] = weight[0].nextafter(weight[0] + 1)
        else:
            os.kill(os.getpid(), signal.Signals[self.action])


class SlowPasses(lightning.Callback):
    """Each call of the network takes `seconds`. Once for each `marker`, one worker gets a signal in `step`."""

    def __init__(self, seconds: float, step: int, rank: int = 0, marker: str = "mishap"):
        self.seconds, self.moment, self.marker = seconds, (step, rank), Path(marker).absolute()

    def on_train_start(self, trainer, module):
        def wait(*_):
            if trainer.training:
                if (trainer.global_step, trainer.global_rank) == self.moment and not self.marker.exists():
                    self.marker.touch()
                    os.kill(os.getpid(), signal.SIGUSR1)
                time.sleep(self.seconds)

        (module.lower if hasattr(module, "lower") else module.backbone).register_forward_pre_hook(wait)


def slow_passes(seconds, step=-1, rank=0, marker="mishap"):
    arguments = json.dumps({"seconds": seconds, "step": step, "rank": rank, "marker": marker})
    return f'--trainer.callbacks+={{"class_path": "support.problems.SlowPasses", "init_args": {arguments}}}'


class Ballast(lightning.Callback):
    """Makes a checkpoint large enough to be written in the background."""

    def state_dict(self):
        return {"ballast": torch.zeros(2**23)}


class KillsInTheSweep(lightning.Callback):
    def on_train_start(self, trainer, module):
        def kill(*_):
            if Path("run/states/adjoint.pt").exists() and torch.load("run/states/adjoint.pt")[0] < 6:
                signal.raise_signal(signal.SIGKILL)

        module.lower.register_forward_pre_hook(kill)


class SameOnAll(lightning.Callback):
    def on_train_batch_end(self, trainer, module, *_):
        first, *others = module.all_gather(next(module.parameters()).detach())
        if trainer.is_global_zero and any(not torch.equal(first, other) for other in others):
            print(f"apart after {trainer.global_step}")


class _Waiting(dict):
    def __init__(self, flags, marker):
        super().__init__(flags)
        self.marker = marker

    def __setitem__(self, key, value):
        if key == "time" and not self.marker.exists():
            time.sleep(0.5)
            self.marker.touch()
            deadline = time.monotonic() + 120
            while not self.marker.with_suffix(".go").exists() and time.monotonic() < deadline:
                time.sleep(0.02)
        super().__setitem__(key, value)


def mishap(step, action, rank=0, marker="mishap"):
    arguments = f'{{"step": {step}, "action": "{action}", "rank": {rank}, "marker": "{marker}"}}'
    return f'--trainer.callbacks+={{"class_path": "support.problems.Mishap", "init_args": {arguments}}}'


class Tokens(bl.BilevelModule):
    """Both losses are means over unpadded tokens."""

    def __init__(self, solver):
        super().__init__(nn.ParameterList([torch.zeros(())]), nn.Embedding(5, 5), solver)

    def upper_loss(self, batch):
        return F.cross_entropy(self.lower(batch[0]).flatten(0, 1), batch[1].flatten())

    def lower_loss(self, batch):
        self.log("mean token", batch[0][batch[1] != -100].double().mean())
        return self.upper_loss(batch) + self.upper[0].exp() * self.lower.weight.square().mean()

    def upper_terms(self, batch):
        return (batch[1] != -100).sum()

    lower_terms = upper_terms


def padded_tokens():
    """Rows of every length, 0 too."""
    inputs, targets = torch.randint(5, (2, 14, 6), generator=torch.Generator().manual_seed(0))
    rows = TensorDataset(inputs, targets.masked_fill(torch.arange(6) >= torch.arange(14)[:, None] // 2, -100))
    return bl.BilevelData(rows, rows, test=rows)
