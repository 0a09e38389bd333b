"""Both kinds of module, resuming and `check`. `test_device.py` runs these."""

import signal
from functools import partial

import pytest
import torch
import torch.nn.functional as F
from support.problems import Backbone, Blobs, NoisyData, Reweighted, trainer
from support.shards import ADAM, SAMPLES, differences
from torch import nn

import bilevel_lightning as bl
from bilevel_lightning.core import vectors
from bilevel_tasks import SimpleShot
from device import simulated
from device.runs import Syncs, assert_as_on_the_cpu, trained


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(3, 3, batch_first=True)

    def forward(self, inputs):
        return self.lstm(inputs.view(-1, 2, 3))[0][:, -1]


class Identity(nn.Linear):
    def reset_parameters(self):
        nn.init.eye_(self.weight)


class OwnLosses(bl.EpisodicModule):
    def lower_loss(self, outputs, targets):
        return F.cross_entropy(outputs, targets, label_smoothing=0.1)

    def upper_loss(self, outputs, targets):
        self.log("mine", loss := F.cross_entropy(outputs, targets))
        return loss


class LearntLoss(bl.EpisodicModule):
    def __init__(self, *parts):
        super().__init__(*parts)
        self.temperature = nn.Parameter(torch.ones(()))

    def lower_loss(self, outputs, targets):
        return F.cross_entropy(outputs * self.temperature, targets)


def shared(network=Backbone, **settings):
    settings = SAMPLES | {"micro_batch": 7, "projection": bl.Projection(0.5, rank=3)} | settings
    return Reweighted(bl.AdaVSPAG(**settings), network()), NoisyData()


def episodic(method, network=Backbone, kind=bl.EpisodicModule):
    solver = bl.AdaVSPAG(large_batch=3, small_batch=2, period=2, projection=bl.Projection(0.05, rank=3))
    return kind(network(), method(), solver), Blobs()


LARGE = partial(shared, projection=differences(), lower_steps=2, lower_mirror=ADAM)
AUTO = partial(
    shared,
    lower_lr="auto",
    lower_mirror=bl.Euclidean(),
    lower_steps=3,
    projection=bl.Projection(1, rank=4, keep=2, warm=True),
)
RUNS = {
    "exact products": partial(shared, mirror=bl.Kronecker(rho=1e-3), output="random"),
    "differences and AdamW": LARGE,
    "recurrent": partial(shared, Recurrent),
    "from the meta device": partial(shared, partial(bl.on_meta, lambda: nn.Sequential(Identity(6, 3, bias=False)))),
    "logistic": partial(episodic, bl.LogisticHead),
    "maml": partial(episodic, partial(bl.MAML, 2, learn_lr=True)),
    "imaml": partial(episodic, partial(bl.IMAML, 2)),
    "learnt loss": partial(episodic, partial(bl.IMAML, 2), kind=LearntLoss),
    "own losses": partial(episodic, bl.LogisticHead, kind=OwnLosses),
    "own method": partial(episodic, SimpleShot),
}


def test_the_device_refuses_what_cuda_refuses():
    ones = torch.ones(3, device="sim")
    for wrong in (lambda: ones + torch.ones(3), ones.numpy, lambda: ones.normal_(generator=torch.Generator())):
        with pytest.raises((RuntimeError, TypeError)):
            wrong()
    late = (2 * ones).to("cpu", non_blocking=True)
    assert late.isnan().all() and ones.sum().item() == 3 and late[0] == 2


@pytest.mark.parametrize("name", RUNS)
def test_it_trains_as_on_the_cpu_and_seldom_waits(name):
    assert_as_on_the_cpu(RUNS[name], 1e-6 if name == "own losses" else 1e-8)
    assert max(step.total() for step in Syncs.latest.steps) <= 12, Syncs.latest.steps


def test_the_pass_that_sizes_a_stack_is_not_logged_and_a_small_device_splits_it(monkeypatch):
    monkeypatch.setattr(simulated.backend, "memory", 20_000)
    assert_as_on_the_cpu(RUNS["own losses"], 1e-6, steps=1)


def test_vectors_longer_than_blas_counts(monkeypatch):
    def build():  # the limit lies between the sizes of its layers and that of y
        return AUTO(lambda: nn.Sequential(nn.Linear(6, 9), nn.Tanh(), nn.Linear(9, 3)))

    monkeypatch.setattr(simulated.backend, "longest", 80)
    with pytest.raises(RuntimeError, match="sizes and strides up to 80"):
        trained(build, "sim")
    monkeypatch.setattr(vectors, "_LONGEST_STRIDE", 80)
    monkeypatch.setattr(vectors, "_DEVICE_CHUNK", 20)
    assert_as_on_the_cpu(build)


@pytest.mark.parametrize("first", ["sim", "cpu"])
def test_a_resumed_run_ends_and_waits_as_an_unbroken_one(first):
    wanted, syncs = trained(LARGE, "sim", 3), Syncs.latest.steps[-1]
    trained(LARGE, first, 1)
    torch.testing.assert_close(trained(LARGE, "sim", 3, "1.ckpt"), wanted, atol=0 if first == "sim" else 1e-9, rtol=0)
    assert Syncs.latest.steps[-1] == syncs


def test_a_signal_saves_after_the_step_in_which_it_came():
    model, data = shared()
    model.lower.register_forward_hook(lambda *_: signal.raise_signal(signal.SIGTERM) if model.global_step else None)
    with pytest.raises(bl.Preempted, match="after step 2"):
        bl.Run().fit(trainer(9, accelerator="sim", default_root_dir="run", num_sanity_val_steps=0), model, data)


@pytest.mark.parametrize("build", [RUNS["recurrent"], partial(episodic, bl.RidgeHead, Recurrent)])
def test_check_compares_the_device_with_the_cpu(build):
    assert "ok      The GPU against the CPU" in bl.check(*build())


def test_check_finds_a_layer_that_differs_there():
    model, data = shared(lambda: nn.Linear(6, 3))
    model.lower.register_forward_hook(lambda _, __, scores: scores if scores.is_cpu else 2 * scores)
    with pytest.raises(bl.CheckError, match="The GPU against the CPU: off by"):
        bl.check(model, data)
