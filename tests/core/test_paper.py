"""The paper's algorithms line by line, and problems whose answers are known."""

import math

import numpy as np
import pytest
import torch
from support import references
from support.problems import trainer
from support.smooth import Functional, f, g
from support.transcriptions import derivatives, paper
from torch.utils.data import TensorDataset

import bilevel_lightning as bl
from bilevel_tasks import NoData, Toy

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("micro_batch", [None, 3])
@pytest.mark.parametrize("period", [1, 4], ids=["AdaPAG", "AdaVSPAG"])
def test_the_dense_path_is_the_paper(period, micro_batch):
    x, y = torch.tensor([0.6, -0.5, 0.02, 0.3]), torch.tensor([0.3, -0.2, 0.4, 0.1, -0.3])
    settings = {
        "upper_lr": 0.03,
        "lower_lr": 0.08,
        "micro_batch": micro_batch,
        "projection": bl.Projection(0.3, 0.7, 0.8, 0.5, rank=None),
        "regularizer": bl.L1(0.6),
        "mirror": bl.RMSProp(0.9, 0.01),
    }
    solver = bl.AdaPAG(**settings) if period == 1 else bl.AdaVSPAG(large_batch=16, small_batch=5, period=4, **settings)
    model = Functional(f, g, x, y, solver)
    data = bl.BilevelData(TensorDataset(torch.randn(30, 5)), TensorDataset(torch.randn(20, 5)))
    trainer(14).fit(model, datamodule=data)
    sizes = [(len(batch["lower"][0]), len(batch["upper"][0])) for batch in model.batches[:5]]
    assert sizes == ([(30, 20)] * 5 if period == 1 else [(16, 16), (5, 5), (5, 5), (5, 5), (16, 16)])
    bounds = {"mu": 0.3, "big_l": 0.7, "c_fy": 0.8, "c_gxy": 0.5}
    wanted, acted = paper(
        x.numpy(), y.numpy(), model.batches, period, gamma=0.03, lam=0.08, tau=0.9, rho=0.01, weight=0.6, **bounds
    )
    assert acted == {(name, large) for name in ("h", "G", "negative", "L") for large in {True, period == 1}}
    assert any((x == 0).any() for x, _ in wanted)
    torch.testing.assert_close(model.iterates, wanted, atol=1e-10, rtol=0)


@pytest.mark.parametrize("start", [1.0, math.pi / 2])
@pytest.mark.slow
def test_the_papers_example(start):
    solver = bl.AdaPAG(upper_lr=0.05, lower_lr=0.05, regularizer=bl.Box(0, 1), mirror=bl.RMSProp(rho=0.2))
    model = Toy(solver, x=0.05, y=start)
    trainer(250).fit(model, datamodule=NoData())
    assert model.upper[0].item() == pytest.approx(1 / math.sqrt(3), abs=1e-8)


def test_a_coupled_problem_through_negative_curvature():
    # y*(x) = x, so F(x) = (x − 1)² + x²/2 and the answer is 2/3. At the start the Hessian is −4.
    solver = bl.AdaPAG(upper_lr=0.05, lower_lr=0.1, mirror=bl.Euclidean(), projection=bl.Projection(1, 8))
    model = Functional(
        lambda x, y, _: (y - 1) ** 2 + x**2 / 2,
        lambda x, y, _: (y - x) ** 2 + 3 * (y - x).sin() ** 2,
        torch.tensor(0.0),
        torch.tensor(math.pi / 2),
        solver,
    )
    trainer(1).fit(model, datamodule=NoData())
    assert model.run_record.results["projection/min_eigenvalue"] == pytest.approx(-4)
    trainer(250).fit(model, datamodule=NoData())
    assert [value.item() for value in model.iterates[-1]] == pytest.approx([2 / 3, 2 / 3], abs=1e-8)


def ridge(solver, steps):
    """y is a ridge regression drawn towards x, so that F is a quadratic whose terms are known."""
    lower, upper = torch.randn(2, 40, 4)
    upper[:, 3] = upper[:, 0] - 0.5 * upper[:, 1] + 0.1 * upper[:, 3]

    def error(y, batch):
        return (batch[0][:, :3] @ y - batch[0][:, 3]).square().mean() / 2

    losses = lambda x, y, batch: error(y, batch), lambda x, y, batch: error(y, batch) + (y - x).square().sum()
    model = Functional(*losses, torch.ones(3), torch.zeros(3), solver)
    trainer(steps).fit(model, datamodule=bl.BilevelData(TensorDataset(lower), TensorDataset(upper)))

    def solved(x):
        gram = lower[:, :3].T @ lower[:, :3] / 40 + 2 * torch.eye(3)
        return torch.linalg.solve(gram, lower[:, 3] @ lower[:, :3] / 40 + 2 * x)

    x, y = model.iterates[-1]
    torch.testing.assert_close(y, solved(x), atol=1e-7, rtol=0)
    return x, y, upper, torch.func.grad(lambda x: error(solved(x), [upper]))(x)


def test_ridge_regression_reaches_its_closed_form():
    solver = bl.AdaVSPAG(upper_lr=0.4, lower_lr=0.25, large_batch=40, small_batch=16, period=3, mirror=bl.Euclidean())
    _, y, upper, _ = ridge(solver, 200)
    torch.testing.assert_close(y, torch.linalg.lstsq(upper[:, :3], upper[:, 3:]).solution[:, 0], atol=1e-7, rtol=0)


def test_l1_gives_exact_zeros_at_a_stationary_point():
    solver = bl.AdaPAG(upper_lr=0.5, lower_lr=0.3, mirror=bl.Adagrad(1.0, True), regularizer=bl.L1(0.15))
    x, _, _, slope = ridge(solver, 300)
    assert x[2] == 0 != x[0]
    assert (slope[x == 0].abs() < 0.15).all()
    torch.testing.assert_close(slope[x != 0], -0.15 * x[x != 0].sign(), atol=1e-6, rtol=0)


@pytest.mark.parametrize("products", ["exact", "difference"])
@pytest.mark.parametrize("carry", [0.0, 1.0])
def test_small_steps_that_keep_the_solution_itself(carry, products):
    x, y = np.array([0.6, -0.5, 0.02, 0.3]), np.array([0.3, -0.2, 0.4, 0.1, -0.3])
    projection = bl.Projection(0.3, rank=None, keep=0, products=products)
    sizes = {"large_batch": 16, "small_batch": 5, "period": 3, "micro_batch": 4, "carry": carry}
    solver = bl.AdaVSPAG(upper_lr=0.03, lower_lr=0.08, mirror=bl.Euclidean(), projection=projection, **sizes)
    model = Functional(f, g, torch.tensor(x), torch.tensor(y), solver)
    trainer(7).fit(model, datamodule=bl.BilevelData(*(TensorDataset(torch.randn(30, 5)) for _ in "ab")))
    z = last = old = None
    for t, (batch, found) in enumerate(zip(model.batches, model.iterates, strict=True)):
        u, h, v, cross, hessian = derivatives(x, y, batch)
        z = z if t % 3 else np.linalg.solve(references.clamp_eigenvalues(hessian, 0.3, 1e3), h)
        now = np.concatenate([u - cross @ z, v])
        if t % 3:
            u, _, v, cross, _ = derivatives(*old, batch)
            now += carry * (last - np.concatenate([u - cross @ z, v]))
        last, old, x, y = now, (x, y), x - 0.03 * now[:4], y - 0.08 * now[4:]
        torch.testing.assert_close(found, (torch.tensor(x), torch.tensor(y)), atol=1e-8, rtol=0)
