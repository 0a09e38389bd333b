"""Several steps of y for each step of x."""

import copy

import pytest
import torch
from support import references
from support.problems import Backbone, NoisyData, Reweighted, trainer
from support.references import flat_parameters
from support.smooth import Functional, f, g
from torch import nn
from torch.utils.data import TensorDataset

import bilevel_lightning as bl

pytestmark = pytest.mark.usefixtures("float64")

MIRRORS = [
    (bl.TorchOptimizer("AdamW"), torch.optim.AdamW),
    (bl.TorchOptimizer("AdamW", {"fused": True}), torch.optim.AdamW),
    (bl.RMSProp(0.9, 1e-2, debias=True), lambda p, lr: torch.optim.Adam(p, lr, (0.0, 0.9), 1e-2)),
]


def fitted(solver, steps):
    model = Functional(f, g, torch.tensor([0.6, -0.5, 0.02, 0.3]), torch.linspace(-0.3, 0.4, 5), solver)
    start = model.upper[0].detach().clone(), model.lower[0].detach().clone()
    data = bl.BilevelData(TensorDataset(torch.randn(30, 5)), TensorDataset(torch.randn(20, 5)))
    trainer(steps).fit(model, datamodule=data)
    return model, *start


@pytest.mark.parametrize(("mirror", "optimizer"), MIRRORS)
def test_the_recursion_goes_back_to_where_the_estimates_were_taken(mirror, optimizer):
    projection = bl.Projection(0.3, 50, rank=None)
    sizes = {"large_batch": 16, "small_batch": 5, "period": 3, "lower_steps": 3, "micro_batch": 4}
    solver = bl.AdaVSPAG(upper_lr=0.01, projection=projection, mirror=bl.Euclidean(), lower_mirror=mirror, **sizes)
    model, x, y = fitted(solver, 5)
    optimizer, estimates, before = optimizer([y], 0.01), None, None
    for step, (batch, found) in enumerate(zip(model.batches, model.iterates, strict=True)):
        losses = (lambda x, y, s=batch: f(x, y, s["upper"]), lambda x, y, s=batch: g(x, y, s["lower"]))
        now = references.derivatives(*losses, x, y)
        if step % 3:
            now = [n - o + e for n, o, e in zip(now, references.derivatives(*losses, *before), estimates, strict=True)]
        u, h, v, cross, hessian = map(torch.tensor, now)
        hessian = torch.tensor(references.clamp_eigenvalues(hessian.numpy(), 0.3, 50))
        estimates, before = [*now[:4], hessian.numpy()], (x, y.clone())
        x, y.grad = x - 0.01 * (u - cross @ torch.linalg.solve(hessian, h)), v
        optimizer.step()
        for name in ("plain 0", "plain 1"):
            y.grad = torch.func.grad(g, 1)(x, y, batch[name])
            optimizer.step()
        torch.testing.assert_close(found, (x, y), atol=1e-10, rtol=0)
    plain = [batch[name][0] for batch in model.batches for name in ("plain 0", "plain 1")]
    assert {len(batch) for batch in plain} == {5}
    assert len({float(batch.sum()) for batch in plain}) == 10
    assert (model.trainer.global_step, model.run_record.results["progress/samples"]) == (
        5,
        2 * (2 * 16 + 3 * 5) + 10 * 5,
    )


@pytest.mark.parametrize(("mirror", "optimizer"), MIRRORS)
def test_lower_only_is_plain_training(mirror, optimizer):
    model, x, y = fitted(bl.LowerOnly.like(bl.AdaVSPAG(mirror=mirror, large_batch=7, period=1, lower_steps=3)), 3)
    optimizer = optimizer([y], 0.01)
    for batches in model.batches:
        assert [len(batch[0]) for batch in batches.values()] == [7] * 3
        for batch in batches.values():
            y.grad = torch.func.grad(g, 1)(x, y, batch)
            optimizer.step()
    torch.testing.assert_close(model.iterates[-1], (x, y), atol=1e-12, rtol=0)


def test_running_statistics_advance_at_every_step_of_y():
    network = nn.Sequential(nn.Linear(6, 3), nn.BatchNorm1d(3), nn.Linear(3, 3))
    network[0].requires_grad_(False).weight.zero_()  # so that every batch's mean is the bias
    trainer(3).fit(Reweighted(bl.AdaVSPAG(lower_steps=4, micro_batch=8), network), datamodule=NoisyData())
    assert network[1].num_batches_tracked == 12
    torch.testing.assert_close(network[1].running_mean, network[0].bias * (1 - 0.9**12))


@pytest.mark.parametrize("kind", [bl.AdaVSPAG, bl.LowerOnly])
def test_a_plain_step_that_fails_leaves_no_trace(kind):
    solver = kind(lower_steps=4, lower_mirror=bl.TorchOptimizer())
    wanted = Reweighted(solver, nn.Sequential(nn.Linear(6, 3), nn.BatchNorm1d(3)))
    model, calls = copy.deepcopy(wanted), []

    def plain_loss(batch):
        calls.append(model.global_step)
        return model.lower_loss(batch) * (torch.nan if calls.count(2) == 2 else 1)

    model.plain_loss = plain_loss
    trainer(2).fit(wanted, datamodule=NoisyData())
    with pytest.raises(bl.NonFiniteError, match="plain step is not finite at step 2"):
        trainer(9).fit(model, datamodule=NoisyData())
    torch.testing.assert_close(model.state_dict(), wanted.state_dict(), atol=0, rtol=0)
    torch.testing.assert_close(model.solver_state.mirrors, wanted.solver_state.mirrors, atol=0, rtol=0)


def test_loader_processes_give_the_same_plain_batches():
    models = [Reweighted(bl.AdaVSPAG(lower_steps=70))]  # more tensors than a step holds
    models.append(copy.deepcopy(models[0]))
    for processes, model in enumerate(models):
        trainer(1, limit_val_batches=0).fit(model, datamodule=NoisyData(processes))
    assert torch.equal(*map(flat_parameters, models))


def test_episodes_have_no_lower_steps():
    with pytest.raises(bl.BilevelError, match="the method's own `steps`"):
        bl.EpisodicModule(Backbone(), solver=bl.AdaVSPAG(lower_steps=2))
