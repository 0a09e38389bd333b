"""Trains every scenario on N real processes: `python -m support.scenarios N FOLDER [ACCELERATOR [NAME ...]]`."""

import sys
from pathlib import Path

import lightning
import torch
import torch.distributed as dist
from torch import nn
from torch.profiler import ProfilerActivity, profile

import bilevel_lightning as bl
from bilevel_tasks import FEAT, SimpleShot

from .baselines import BASELINES, Barrier
from .own_methods import Layered
from .problems import Backbone, Blobs, Named, NoisyData, Reweighted, Tokens, named_blobs, padded_tokens, trainer

# No number of workers divides 7 or 19, and a small batch of 1 or 2 leaves some of them without a sample.
EPISODES = {"large_batch": 7, "small_batch": 1, "period": 3, "projection": bl.Projection(mu=0.05, rank=6)}
SAMPLES = {"large_batch": 19, "small_batch": 2, "period": 3, "micro_batch": 4}
OPTIONS = {"mirror": bl.Kronecker(refresh=2, rho=1e-3), "momentum": 0.8, "carry": "auto", "schedule": bl.Cosine()}
AUTOMATIC = {"lower_lr": "auto", "lower_mirror": bl.Euclidean()}
ONE_SIDED = {"products": "difference", "central": False, "radius": 1e-4}


def episodic(method, **settings):
    return lambda: (bl.EpisodicModule(Backbone(), method(), bl.AdaVSPAG(**EPISODES | settings)), Blobs())


def shared(solver, lower=lambda: None):
    return lambda: (Reweighted(solver, lower()), NoisyData())


SCENARIOS = {
    "logistic": episodic(bl.LogisticHead),
    "logistic with options": episodic(bl.LogisticHead, **OPTIONS),
    "ridge": episodic(lambda: bl.RidgeHead(learn_penalty=True), small_batch=2),
    "imaml": episodic(bl.IMAML),
    "maml": episodic(bl.MAML),
    "meta-sgd, first order": episodic(lambda: bl.MAML(first_order=True, learn_lr=True), micro_batch=4),
    "maml's layers, in one pass": episodic(lambda: bl.MAML(2, layers=["4"]), micro_batch=4),
    "imaml's layers, in one pass": episodic(lambda: bl.IMAML(2, layers=["4"]), micro_batch=4),
    "dicts, in one pass": lambda: (
        bl.EpisodicModule(Named(), solver=bl.AdaVSPAG(**EPISODES, micro_batch=3)),
        bl.EpisodicData(named_blobs, named_blobs, named_blobs, val_episodes=2, test_episodes=5),
    ),
    "feat": episodic(FEAT, mirror=bl.Euclidean()),
    "simpleshot": episodic(SimpleShot),
    "own method": episodic(Layered),
    "anil": episodic(bl.ANIL),
    "protonet with adam": episodic(bl.ProtoNet, period=1, mirror=bl.TorchOptimizer("Adam", {"eps": 1e-3})),
    "shared": shared(bl.AdaVSPAG(**SAMPLES, projection=bl.Projection(0.1, 10, 0.2, 0.01, 6), regularizer=bl.L1())),
    "shared with options": shared(bl.AdaVSPAG(**SAMPLES, **OPTIONS, projection=bl.Projection(0.1, rank=6, keep=2))),
    "lower steps": shared(bl.AdaVSPAG(**SAMPLES, lower_steps=3, lower_mirror=bl.TorchOptimizer("Adam", {"eps": 1e-3}))),
    "differences": shared(
        bl.AdaVSPAG(**SAMPLES, projection=bl.Projection(0.5, rank=3, **ONE_SIDED), mirror=bl.Euclidean())
    ),
    "unrolled": shared(bl.Unrolled(lower_lr=0.02, lower_steps=3, batch=7, micro_batch=2, root_eps=1e-9)),
    "own solver": shared(Barrier()),
    "the same solution": shared(bl.AdaVSPAG(**SAMPLES, projection=bl.Projection(0.1, rank=3, keep=0))),
    "automatic sizes": shared(
        bl.AdaVSPAG(**SAMPLES, **AUTOMATIC, projection=bl.Projection("auto", rank=4, keep=2, warm=True))
    ),
    **{name: shared(build(bl.Projection(0.3, rank=3), micro_batch=4)) for name, build in BASELINES.items()},
    "tokens": lambda: (
        Tokens(bl.AdaVSPAG(**SAMPLES, lower_steps=2, projection=bl.Projection(0.1, rank=3))),
        padded_tokens(),
    ),
    "whole data": shared(bl.AdaPAG(projection=bl.Projection(0.1, rank=6), output="random")),
    "shared batch norm": shared(
        bl.AdaVSPAG(large_batch=19, small_batch=7, period=3), lambda: nn.Sequential(nn.Linear(6, 3), nn.BatchNorm1d(3))
    ),
}


class CountCollectives(lightning.Callback):
    """All that the backend is asked for from the end of step 3 to the end of step 4, a small one."""

    calls = None

    def on_train_batch_end(self, trainer, *_):
        if trainer.global_step == 4:
            self.profile = profile(activities=[ProfilerActivity.CPU])
            self.profile.start()
        elif trainer.global_step == 5:
            self.profile.stop()
            self.calls = [event.name for event in self.profile.events() if event.name.startswith("c10d::")]


def main(workers, folder, accelerator="cpu", *names):
    outcomes = {}
    for name in names or SCENARIOS:
        torch.manual_seed(0)
        model, data = SCENARIOS[name]()
        counter = CountCollectives()
        callbacks = [counter] if name in ("shared", "logistic") else []
        run = trainer(8, devices=int(workers), precision="64-true", accelerator=accelerator, callbacks=callbacks)
        run.fit(model, datamodule=data)
        run.test(model, datamodule=data, verbose=False)
        results = {
            key: value
            for key, value in model.run_record.results.items()
            if "system" not in key and "seconds" not in key
        }
        outcomes[name] = {"weights": model.state_dict(), "results": results, "calls": counter.calls}
    torch.manual_seed(0)
    places = {"accelerator": accelerator, "devices": int(workers), "precision": "64-true"}
    for name, solver in (("implicit", bl.AdaVSPAG()), ("through training", bl.Unrolled(lower_steps=20, batch=19))):
        outcomes[name] = bl.score(Reweighted(solver), NoisyData(), **places)
    backend = dist.get_backend() if dist.is_initialized() else None
    torch.save(outcomes | {"backend": backend}, Path(folder, f"{workers}-{run.global_rank}.pt"))


if __name__ == "__main__":
    main(*sys.argv[1:])
