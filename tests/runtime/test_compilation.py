"""Compiled passes give the eager run, resume exactly, and fall back to eager mode where compilation fails."""

import os
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch
from support.problems import Backbone, Blobs, NoisyData, Reweighted, trainer
from torch import nn

import bilevel_lightning as bl
from bilevel_lightning.runtime.compilation import Observed, choose
from bilevel_tasks import Conv4


def pictures(rng):
    images, labels = torch.from_numpy(rng.normal(size=(6, 1, 16, 16))), torch.arange(3)
    return bl.Episode(images[:3], labels, images[3:], labels)


def episodic(network=Backbone, data=Blobs):
    solver = bl.AdaVSPAG(large_batch=2, period=1, projection=bl.Projection(0.05, rank=2))
    return bl.EpisodicModule(network(), solver=solver), data()


def shared():
    solver = bl.AdaVSPAG(large_batch=4, period=1, lower_steps=2, projection=bl.Projection(0.5, rank=2))
    return Reweighted(solver, Backbone()), NoisyData()


BUILDS = {
    "one episode at a time": episodic,
    "as one batch": lambda: episodic(lambda: Conv4(width=2), lambda: bl.EpisodicData(pictures)),
    "shared": shared,
}


def fitted(build, wanted, steps=3, start=None):
    """Returns the weights, and whether a resumed run ran a compiled graph."""
    torch.manual_seed(0)
    model, data = build()
    model.use_compile, run = wanted, trainer(steps, precision="64-true", limit_val_batches=0)
    with torch.profiler.profile() if start else nullcontext() as profile:
        run.fit(model, datamodule=data, ckpt_path=start)
    run.save_checkpoint(f"{steps}.ckpt")
    return model.state_dict(), start and any("CompiledFunction" in event.key for event in profile.key_averages())


@pytest.mark.parametrize("name", BUILDS)
@pytest.mark.slow
def test_a_compiled_run_is_the_eager_one_and_resumes_bit_for_bit(name):
    whole, _ = fitted(BUILDS[name], True)
    torch.testing.assert_close(whole, fitted(BUILDS[name], False)[0], atol=1e-9, rtol=0)
    fitted(BUILDS[name], True, 2)
    resumed, was_compiled = fitted(BUILDS[name], True, 3, "2.ckpt")
    assert was_compiled
    torch.testing.assert_close(resumed, whole, atol=0, rtol=0)
    assert Path(os.environ["TORCHINDUCTOR_CACHE_DIR"]).is_relative_to(os.environ["XDG_CACHE_HOME"])


class Reading(nn.Linear):
    def forward(self, inputs):
        return super().forward(inputs if inputs.sum() > 0 else -inputs)


def assert_eager_and_said_once(build, caplog):
    torch.testing.assert_close(fitted(build, True, 4)[0], fitted(build, False, 4)[0], atol=0, rtol=0)
    assert caplog.text.count("runs eagerly, since it does not compile") == 1


def test_a_network_that_does_not_compile_runs_eagerly(caplog):
    assert_eager_and_said_once(lambda: episodic(lambda: Reading(6, 4)), caplog)


@pytest.mark.slow
def test_without_a_compiler_it_runs_eagerly(caplog):
    with torch._inductor.config.patch({"cpp.cxx": ("no-such-compiler",)}):
        assert_eager_and_said_once(lambda: episodic(lambda: nn.Sequential(nn.Linear(6, 7), nn.Softplus())), caplog)


def test_only_a_pass_of_one_shape_that_pays_back_is_chosen():
    def observed(*shapes):
        return {"pass": Observed(set(shapes), calls=100, saving=0.01)}

    assert choose([observed("a"), {}], steps=100_000) == choose([observed("a")], steps=None) == {"pass": "a"}
    assert choose([observed("a")], steps=100) == choose([observed("a"), observed("b")], steps=100_000) == {}
