"""Training leaves the process as it found it, and other threads see torch as it is."""

import types
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import torch.nn.functional as F
import torch.utils.checkpoint as checkpoints
from support.problems import Backbone, Blobs, NoisyData, Reweighted, trainer

import bilevel_lightning as bl
from bilevel_lightning.core.global_settings import Switch, set_until_undone


def seen_of_torch():
    functions = F.dropout, F.dropout2d, F.batch_norm, F.conv2d, torch._weight_norm
    return *functions, torch.backends.cuda.flash_sdp_enabled(), torch.backends.mkldnn.enabled


def reentrant_checkpoint():
    return type(checkpoints.checkpoint(torch.sin, torch.ones(2, requires_grad=True), use_reentrant=True).grad_fn)


@pytest.mark.parametrize("kind", ["shared", "a loop over episodes", "episodes together"])
def test_another_thread_sees_torch_as_it_is_during_a_pass(kind):
    if kind == "shared":
        model, data = Reweighted(), NoisyData()
        network = model.lower
    else:
        solver = bl.AdaVSPAG(large_batch=2, period=1, micro_batch=2 if kind == "episodes together" else 1)
        model, data = bl.EpisodicModule(network := Backbone(), bl.MAML(1), solver), Blobs()
    look, seen = lambda: (seen_of_torch(), reentrant_checkpoint()), []
    before, frame = look(), checkpoints._CheckpointFrame
    with ThreadPoolExecutor(1) as other:
        network.register_forward_hook(lambda *_: seen.append(other.submit(look).result()))
        trainer(1, limit_val_batches=0).fit(model, datamodule=data)
    assert set(seen) == {before} == {look()}
    assert checkpoints._CheckpointFrame is frame


def test_a_switch_stays_until_the_last_thread_leaves_in_any_order():
    setting = types.SimpleNamespace(value="found")
    switch = Switch(lambda undo: set_until_undone(undo, setting, "value", "changed"))
    with ThreadPoolExecutor(1) as other:
        for _ in range(2):
            with switch:
                other.submit(switch.__enter__).result()
            assert setting.value == "changed"
            other.submit(switch.__exit__).result()
            assert setting.value == "found"
