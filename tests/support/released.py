"""Runs that a release stopped in mid-period, and where that release would have ended them.

With a release installed, `python -m support.released COMMIT` writes its fixtures. So this file uses public names alone.
"""

import sys
from pathlib import Path

import lightning
import torch
import torch.nn.functional as F
from lightning.pytorch.callbacks import BackboneFinetuning, ModelCheckpoint
from torch import nn
from torch.utils.data import TensorDataset

import bilevel_lightning as bl

FIXTURES = Path(__file__).parents[1] / "fixtures"
STOP, END = 6, 11
SIZES = {"large_batch": 9, "small_batch": 3, "period": 4}


class Weighted(bl.BilevelModule):
    def lower_loss(self, batch):
        inputs, labels, index = batch
        return (self.upper[0][index].sigmoid() * F.cross_entropy(self.lower(inputs), labels, reduction="none")).mean()

    def upper_loss(self, batch):
        return F.cross_entropy(self.lower(batch[0]), batch[1])


class FreezesALayer(lightning.Callback):
    def on_train_batch_start(self, trainer, module, *_):
        if trainer.global_step == 2:
            module.lower[0].requires_grad_(False)


def network():
    return nn.Sequential(nn.Linear(4, 5, bias=False), nn.BatchNorm1d(5), nn.Tanh(), nn.Dropout(0.2), nn.Linear(5, 3))


def shared(seed=0, **settings):
    rows = TensorDataset(torch.randn(20, 4), torch.arange(20) % 3, torch.arange(20))
    solver = bl.AdaVSPAG(**SIZES | {"projection": bl.Projection(0.3, rank=4), "momentum": 0.5} | settings)
    return Weighted(nn.ParameterList([torch.zeros(20)]), network(), solver), bl.BilevelData(rows, rows, seed=seed)


def episode(rng):
    labels = torch.arange(3).repeat(3)
    inputs = torch.from_numpy(rng.normal(size=(3, 4))[labels] + rng.normal(size=(9, 4)))
    return bl.Episode(inputs[:6], labels[:6], inputs[6:], labels[6:])


def episodic(method, backbone=None, **settings):
    solver = bl.AdaVSPAG(**SIZES, projection=bl.Projection(0.05, rank=4), **settings)
    return bl.EpisodicModule(backbone or network(), method, solver), bl.EpisodicData(episode, steps_per_epoch=4)


def partly_frozen():
    backbone = network()
    backbone[0].requires_grad_(False)
    return backbone


def with_every_field():
    groups = [bl.Group("lower.4.*", 0.5, 0.1), bl.Group("upper.*", 2.0)]
    adam = bl.TorchOptimizer("AdamW", {"eps": 1e-3})
    projection = bl.Projection("auto", rank=4, keep=2, warm=True)
    return *shared(groups=groups, lower_steps=2, lower_mirror=adam, projection=projection), FreezesALayer()


FIRST = {
    "shared": shared,
    "head": lambda: episodic(bl.LogisticHead(), mirror=bl.Kronecker(refresh=3, rho=1e-3), carry="auto"),
    "imaml": lambda: episodic(bl.IMAML(2)),
}
RELEASES = {
    "6faaf04": FIRST,
    "037168d": FIRST
    | {
        "groups-and-freezing": with_every_field,
        "random-iterate": lambda: shared(seed=3, output="random"),
        "finetuning": lambda: (*episodic(bl.RidgeHead(learn_penalty=True)), BackboneFinetuning(1, verbose=False)),
        "meta-sgd": lambda: episodic(bl.MAML(2, learn_lr=True), partly_frozen(), momentum=0.5),
    },
}
RELEASES["603410b"] = RELEASES["037168d"] | {
    "protonet-in-pairs": lambda: episodic(bl.ProtoNet(), micro_batch=2, mirror=bl.Kronecker(refresh=3, rho=1e-3))
}


def fit(build, steps, start=None, saver=None):
    torch.manual_seed(0)
    model, data, *callbacks = build()
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    trainer = lightning.Trainer(
        max_steps=steps,
        accelerator="cpu",
        precision="64-true",
        limit_val_batches=0,
        enable_checkpointing=saver is not None,
        callbacks=[*callbacks, saver] if saver else callbacks,
        **quiet,
    )
    trainer.fit(model, datamodule=data, ckpt_path=start, weights_only=True)
    return trainer


def main(commit):
    folder, ends = FIXTURES / commit, {}
    for name, build in RELEASES[commit].items():
        if name == "random-iterate":  # after its end, when the parameters hold the random iterate
            fit(build, STOP).save_checkpoint(folder / f"{name}.ckpt")
        else:
            fit(build, STOP, saver=ModelCheckpoint(folder, name, every_n_train_steps=STOP))
        stored = torch.load(folder / f"{name}.ckpt")
        stored["callbacks"] = {key: state for key, state in stored["callbacks"].items() if "ModelCheck" not in key}
        torch.save(stored, folder / f"{name}.ckpt")  # without the saver's paths
        ends[name] = fit(build, END).lightning_module.state_dict()
    torch.save(ends, folder / "ends.pt")


if __name__ == "__main__":
    main(sys.argv[1])
