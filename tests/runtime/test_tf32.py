"""The user's TF32 setting neither reaches the mathematics, nor is changed by it."""

import sys

import pytest
import torch
from support.commands import launch
from support.problems import NoisyData, Reweighted, trainer
from support.rounding import TenBitMantissas
from torch import nn

import bilevel_lightning as bl
from bilevel_lightning.core.precision import all_digits

SWITCH_AFTERWARDS = """
import torch, bilevel_lightning as bl
for first in ("none", "tf32"):
    torch.backends.fp32_precision = first
    loss = lambda x, y: (y - x).square().sum()
    bl.hypergradient(torch.dot, loss, torch.ones(2), torch.ones(2), bl.Projection(products="difference"))
    torch.backends.fp32_precision = "ieee"
    cudnn = torch.backends.cudnn
    assert {switch.fp32_precision for switch in (torch.backends.cuda.matmul, cudnn.conv, cudnn.rnn)} == {"ieee"}
"""


@pytest.mark.skipif(torch.__version__ < (2, 14), reason="cuDNN's settings did not always follow the general one")
def test_the_general_switch_still_reaches_every_operation_afterwards():
    launch(["-c", SWITCH_AFTERWARDS], [sys.executable])


def test_a_loss_may_set_cudnns_flags_as_ctc_does():
    def lower_loss(x, y):
        with torch.backends.cudnn.flags(enabled=False):
            return (y - x).square().sum()

    found = bl.hypergradient(torch.dot, lower_loss, torch.ones(2), torch.ones(2), bl.Projection(products="difference"))
    torch.backends.cudnn.allow_tf32 = True
    torch.testing.assert_close(found, torch.full((2,), 2.0), atol=0.01, rtol=0)


def at_both_settings(compute):
    found = []
    for setting in ("highest", "high"):
        torch.manual_seed(0)
        with all_digits(torch.device("cpu")), TenBitMantissas():  # which undoes the setting
            torch.set_float32_matmul_precision(setting)
            found.append(compute())
    return found


@pytest.mark.parametrize("method", [bl.LogisticHead, bl.RidgeHead, bl.ANIL])
def test_a_head_is_solved_with_all_digits(method):
    def head():
        return bl.EpisodicModule(nn.Identity(), method()).adapt(torch.randn(12, 30), torch.arange(12) % 3).head.weight

    assert torch.equal(*at_both_settings(head))


def test_a_decomposition_has_all_digits():
    def hypergradient():
        scales, x, y = torch.rand(3, 40) + 0.5
        return bl.hypergradient(lambda x, y: y.sin().sum(), lambda x, y: (scales * (y - x) ** 2).sum(), x, y)

    assert torch.equal(*at_both_settings(hypergradient))


def test_a_derivative_through_training_has_all_digits_at_any_precision():
    precisions = iter(["32-true", "bf16-mixed"])

    def upper():
        model = Reweighted(bl.Unrolled(lower_steps=3, mirror=bl.Euclidean()))
        trainer(1, precision=next(precisions)).fit(model, datamodule=NoisyData())
        return model.upper[0].detach()

    assert torch.equal(*at_both_settings(upper))
