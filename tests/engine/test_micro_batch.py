"""A `micro_batch` that follows the memory, and what happens when that runs out."""

import pytest
import torch
from support.problems import Backbone, Blobs, NoisyData, Reweighted, trainer
from torch import nn
from torch.nn.utils import parameters_to_vector

import bilevel_lightning as bl
from bilevel_lightning.core import devices


def shared(network, micro_batch):
    torch.manual_seed(0)
    projection = bl.Projection(0.5, rank=2)
    solver = bl.AdaVSPAG(large_batch=16, period=1, lower_steps=2, micro_batch=micro_batch, projection=projection)
    return Reweighted(solver, network()), NoisyData()


def episodic(network, micro_batch):
    torch.manual_seed(0)
    solver = bl.AdaVSPAG(large_batch=4, period=1, micro_batch=micro_batch)
    return bl.EpisodicModule(network(), solver=solver), Blobs()


def fitted(model, data, steps=2, start=None):
    run = trainer(steps, precision="64-true", limit_val_batches=0)
    run.fit(model, datamodule=data, ckpt_path=start)
    run.save_checkpoint(f"{steps}.ckpt")
    return parameters_to_vector(model.parameters())


def wide():
    return nn.Sequential(nn.Linear(6, 1000), nn.Dropout(0.2), nn.Linear(1000, 3))


def test_auto_follows_the_memory_and_a_resumed_run_keeps_it(monkeypatch):
    monkeypatch.setattr(devices, "_HOST_BUDGET", 8 * 17_000)  # a sample has two rows of 1,000 in float64
    model, data = shared(wide, "auto")
    whole = fitted(model, data, 3)
    assert (model.micro_batch, model.lower_micro_batch) == (8, 2)
    fitted(*shared(wide, "auto"), 1)
    monkeypatch.setattr(devices, "_HOST_BUDGET", 3 * 17_000)
    assert torch.equal(fitted(*shared(wide, "auto"), 3, "1.ckpt"), whole)
    assert not torch.allclose(fitted(*shared(wide, "auto"), 3), whole)


def with_room_for(most, model, data):
    """Makes a pass run out of memory above `most` samples of a shared problem, or `most` episodes."""

    def require_room(count):
        if count > most:
            raise torch.OutOfMemoryError("Tried to allocate 2 GiB.")

    if isinstance(model, bl.BilevelModule):
        model.lower.register_forward_hook(lambda _, inputs, __: require_room(len(inputs[0])))
    else:
        differentiate = model.method.differentiate
        model.method.differentiate = lambda task: (differentiate(task), require_room(len(task.seeds)))[0]
    return model, data


@pytest.mark.parametrize(("build", "network"), [(shared, lambda: nn.Linear(6, 3)), (episodic, Backbone)])
def test_it_is_halved_once_where_the_result_stays(build, network):
    wanted = fitted(*build(network, 4))
    with pytest.warns(UserWarning, match="half as many samples"):
        torch.testing.assert_close(fitted(*with_room_for(2, *build(network, 4))), wanted, atol=1e-9, rtol=0)
    with pytest.raises(bl.BilevelError, match=r"half the size\. Lower the solver's `micro_batch`"), pytest.warns():
        fitted(*with_room_for(1, *build(network, 4)))


@pytest.mark.parametrize("layer", [nn.Dropout(), nn.BatchNorm1d(3)])
def test_it_is_named_where_the_result_would_change(layer):
    with pytest.raises(bl.BilevelError, match="Lower the solver's `micro_batch`, which now gives passes of up to 4"):
        fitted(*with_room_for(2, *shared(lambda: nn.Sequential(nn.Linear(6, 3), layer), 4)))
