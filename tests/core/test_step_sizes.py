"""The automatic `lower_lr` and `mu`, and the warning about an unstable step."""

import re
import warnings

import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from support import references
from support.problems import trainer
from support.smooth import Functional

import bilevel_lightning as bl
from bilevel_tasks import NoData

pytestmark = pytest.mark.usefixtures("float64")


def fit(solver, largest, steps=60, seen=6, **settings):
    """g has the curvatures largest·(1/4 … 1) around y = x, and f sees the first `seen` coordinates."""
    curvatures = largest * torch.linspace(0.25, 1, 6)
    model = Functional(
        lambda x, y, _: (y - 1)[:seen].square().sum() / 2,
        lambda x, y, _: curvatures @ (y - x).square() / 2,
        torch.zeros(6),
        torch.linspace(2, 3, 6),
        solver,
    )
    trainer(steps, **settings).fit(model, datamodule=NoData())
    return model


def automatic(rank=None, **settings):
    projection = bl.Projection("auto", 1e9, 1e9, 1e9, rank=rank, probes=0)
    return bl.AdaVSPAG(upper_lr=0.2, lower_lr="auto", mirror=bl.Euclidean(), projection=projection, **settings)


@pytest.mark.parametrize("largest", [1e-4, 1.0, 1e4])
@pytest.mark.slow
def test_automatic_sizes_give_the_same_run_at_any_scale_of_the_loss(largest):
    model = fit(automatic(lower_steps=2), largest, 100, callbacks=[LearningRateMonitor()], logger=CSVLogger("."))
    assert model.run_record.results["solver/lower_lr"] == pytest.approx(1.5 / largest)
    assert model.trainer.optimizers[0].param_groups[1]["lr"] == pytest.approx(1.5 / largest)
    torch.testing.assert_close(model.iterates[-1], (torch.ones(6), torch.ones(6)), atol=1e-6, rtol=0)


def test_a_curvature_that_the_spectrum_misses_is_found_from_the_moves():
    model = fit(automatic(rank=1), 8.0, 200, seen=1)
    assert model.run_record.results["projection/max_eigenvalue"] == pytest.approx(2)
    assert model.run_record.results["solver/lower_lr"] < 2 / 8
    torch.testing.assert_close(*model.iterates[-1], atol=1e-6, rtol=0)


def test_plain_steps_brake_for_a_curvature_that_the_spectrum_misses():
    x, y = fit(automatic(rank=1, lower_steps=20), 8.0, 1, seen=1).iterates[0]
    assert torch.dist(x, y) < 1, "unbraked, the last coordinate would grow by 3 to the 20th"


def test_a_flat_start_takes_no_leap():
    losses = lambda x, y, _: (y - 1) ** 2, lambda x, y, _: (y - x).cosh().log()
    model = Functional(*losses, torch.tensor(0.0), torch.tensor(30.0), automatic())
    trainer(1).fit(model, datamodule=NoData())
    assert model.iterates[0][1].abs() <= 30


def test_auto_is_refused_with_an_adaptive_mirror():
    with pytest.raises(bl.BilevelError, match=r"no step size for RMSProp.*Euclidean"):
        bl.AdaPAG(lower_lr="auto")


FIXED = {
    "by the spectrum": lambda lr: bl.AdaPAG(lower_lr=lr, mirror=bl.Euclidean()),
    "by the moves": lambda lr: bl.AdaPAG(
        lower_lr=lr, mirror=bl.Euclidean(), projection=bl.Projection(rank=1, probes=0)
    ),
    "damped": lambda lr: bl.MGBiO(lower_lr=2 * lr, damping=0.5),
    "first order": lambda lr: bl.VPBGD(lower_lr=lr, ramp=0, inner_lr=0.1),
    "least squares": lambda lr: bl.GALET(lower_lr=lr, solve_steps=2),
}


@pytest.mark.parametrize("name", FIXED)
@pytest.mark.slow
def test_an_unstable_size_is_named_once_with_one_that_works(name):
    with pytest.warns(UserWarning, match="`lower_lr` is too large") as caught:
        fit(FIXED[name](0.3), 8.0, 25, seen=1)
    (advice,) = [found for warning in caught if (found := re.search(r"Try ([\d.]+),", str(warning.message)))]
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "`lower_lr`")
        fit(FIXED[name](0.23), 8.0, seen=1)  # near the bound, but stable
        model = fit(FIXED[name](float(advice[1]) / (2 if name == "damped" else 1)), 8.0, seen=1)
    assert torch.dist(*model.iterates[-1]) < 0.1


@pytest.mark.parametrize(
    ("eigenvalues", "mu"), [((-0.5, 0.1, 2, 9), 0.5), ((-0.01, 0.02, 2, 9), 0.09), ((1, 2, 3, 9), 0.5)]
)
def test_an_automatic_mu_is_the_most_negative_eigenvalue_or_a_share_of_the_largest(eigenvalues, mu):
    rotation, mix = torch.linalg.qr(torch.randn(4, 4)).Q, torch.randn(3, 4)
    hessian = rotation @ torch.diag(torch.tensor(eigenvalues).double()) @ rotation.T
    problem = lambda x, y: y.sin().sum(), lambda x, y: y @ hessian @ y / 2 + x @ mix @ y, torch.randn(3), torch.randn(4)
    wanted = references.dense_hypergradient(*problem, bl.Projection(mu))
    torch.testing.assert_close(bl.hypergradient(*problem, bl.Projection("auto")), wanted, atol=1e-10, rtol=0)


@pytest.mark.parametrize("period", [1, 3])
@pytest.mark.slow
def test_a_warm_subspace_leaves_no_bias_at_rank_two(period):
    curvatures, wanted = torch.linspace(1, 4, 6), torch.linspace(-1, 2, 6)

    def error(warm):
        projection = bl.Projection(rank=2, probes=0, keep=1, warm=warm)
        model = Functional(
            lambda x, y, _: (y - wanted).square().sum() / 2 + x.square().sum() / 2,
            lambda x, y, _: curvatures @ (y - x).square() / 2,
            torch.zeros(6),
            torch.zeros(6),
            bl.AdaVSPAG(upper_lr=0.1, lower_lr=0.3, mirror=bl.Euclidean(), projection=projection, period=period),
        )
        trainer(200).fit(model, datamodule=NoData())
        return torch.dist(model.iterates[-1][0], wanted / 2)

    assert error(warm=True) < 1e-8 < 1e-2 < error(warm=False)
