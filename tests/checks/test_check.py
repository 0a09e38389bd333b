"""`check` catches a planted fault of each kind, and names its layer."""

import copy

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support.commands import CONFIGS, finish, start
from support.problems import Backbone, NoisyData, Reweighted, Tokens, padded_tokens
from support.steps import METHODS, built
from torch import nn

import bilevel_lightning as bl


class WrongSlope(torch.autograd.Function):
    @staticmethod
    def forward(context, inputs):
        context.save_for_backward(inputs)
        return inputs.tanh()

    @staticmethod
    def backward(context, gradient):
        return 1.01 * gradient / context.saved_tensors[0].cosh() ** 2


class WrongCurvature(torch.autograd.Function):
    """A tanh whose second derivative is wrong, since the slope that it saves is outside the graph."""

    @staticmethod
    def forward(context, inputs):
        context.slope = inputs.cosh() ** -2
        return inputs.tanh()

    @staticmethod
    def backward(context, gradient):
        return gradient * context.slope


class Planted(nn.Module):
    def __init__(self, fault=None):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.norm, self.last = nn.Linear(6, 5), nn.BatchNorm1d(5), nn.Linear(5, 3)
        self.dropout, self.fault, self.calls = nn.Dropout(0.1), fault, 0

    def forward(self, inputs):
        self.calls += 1
        hidden = self.first(inputs)
        faults = {
            "slope": WrongSlope.apply,
            "curvature": WrongCurvature.apply,
            "detached": lambda hidden: hidden.detach().tanh(),
            "state": lambda hidden: (hidden + 1e-3 * self.calls).tanh(),
            "mixes": lambda hidden: (hidden - hidden.mean(0)).tanh(),
            "rounds": lambda hidden: ((hidden + 1e8) - 1e8 if hidden.dtype == torch.float32 else hidden).tanh(),
            "nan": lambda hidden: hidden.tanh() + (0 * hidden).sqrt(),
            "device": lambda hidden: (hidden + hidden.is_cuda).tanh(),
        }
        return self.last(self.dropout(self.norm(faults.get(self.fault, torch.tanh)(hidden))).relu())


def checked(kind, fault=None, products="exact", accelerator="cpu"):
    model, data = built(kind, Planted(fault), products)
    before = copy.deepcopy(model.float().state_dict())
    report = bl.check(model, data, accelerator=accelerator)
    torch.testing.assert_close(model.state_dict(), before, atol=0, rtol=0)
    return report


@pytest.mark.parametrize("products", ["exact", "difference"])
@pytest.mark.parametrize("kind", METHODS)
def test_a_sound_network_passes(kind, products):
    lines = checked(kind, None, products).splitlines()
    assert [line[:2] for line in lines] == ["ok"] * (9 if kind == "shared" else 4)


@pytest.mark.parametrize(
    ("fault", "kinds", "words"),
    [
        ("slope", METHODS, r"against finite differences: off by 0\.0.*wrong in .*\.first`"),
        ("detached", ["shared", "logistic"], r"wrong in `\w+\.first`\. Look"),
        (
            "curvature",
            ["shared"],
            r"product H·v against finite differences: off by .* most in `lower\.first`.*difference",
        ),
        ("curvature", ["maml", "imaml"], r"off by .*`backbone\.first`"),
        ("state", ["shared", "logistic"], "Two passes .* off by"),
        ("mixes", ["shared"], "One micro-batch against several: off by"),
        ("rounds", ["shared", "protonet"], "Precision 32-true against float64: off by"),
        ("nan", ["shared"], r"not finite, in `lower\.first`"),
    ],
)
def test_a_planted_fault_is_caught(fault, kinds, words):
    for kind in kinds:
        with pytest.raises(bl.CheckError, match=f"WRONG .*{words}"):
            checked(kind, fault)


@pytest.mark.parametrize("kind", ["shared", "imaml"])
def test_differences_mend_a_wrong_second_derivative(kind):
    lines = checked(kind, "curvature", "difference").splitlines()
    assert [line[:2] for line in lines] == ["ok"] * (9 if kind == "shared" else 4)  # none unknown, and none left out


def test_a_mean_over_tokens_passes_only_with_its_terms():
    class Uncounted(Tokens):
        def upper_terms(self, batch):
            return None

    assert "ok      One micro-batch" in bl.check(Tokens(bl.AdaVSPAG()), padded_tokens(), accelerator="cpu")
    with pytest.raises(bl.CheckError, match=r"One micro-batch.*upper loss differs.*`upper_terms`"):
        bl.check(Uncounted(bl.AdaVSPAG()), padded_tokens(), accelerator="cpu")


@pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
def test_a_gpu_is_compared_with_the_cpu():
    assert "ok      The GPU against the CPU" in checked("shared", accelerator="cuda")
    with pytest.raises(bl.CheckError, match="The GPU against the CPU: off by"):
        checked("shared", "device", accelerator="cuda")


@pytest.mark.parametrize("drifts", [False, True])
@pytest.mark.extended
def test_the_command_compares_the_workers(drifts):
    model = ["--model=support.problems.Drifting"] * drifts
    result = finish(start(["check", "--config", CONFIGS / "shared.yaml", "--trainer.devices=2", *model]))
    assert result.status == drifts, result.output
    assert (
        result.output.count("copies differ after 2 steps, in `upper.0`" if drifts else "ok      The 2 workers' copies")
        == 1
    )
    assert "Traceback" not in result.output


class Unweighted(Reweighted):
    def lower_loss(self, batch):
        return F.cross_entropy(self.lower(batch["inputs"]), batch["about"][0])

    upper_loss = lower_loss


class Jittering(Reweighted):
    def lower_loss(self, batch):
        return super().lower_loss(batch | {"inputs": batch["inputs"] + np.random.randn(len(batch["inputs"]), 1)[0, 0]})


def test_an_unused_x_random_numbers_and_batch_statistics_are_named():
    with pytest.raises(bl.CheckError, match="Neither loss depends on the upper variables"):
        bl.check(Unweighted(), NoisyData())
    assert "`lower_loss` draws random numbers" in bl.check(Jittering(), NoisyData())
    assert "apart from batch statistics" in bl.check(Reweighted(lower=Backbone()), NoisyData())
