"""The projections and the hypergradient, compared with dense formulas."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support import references
from torch import nn

import bilevel_lightning as bl
from bilevel_lightning.core.projection import Subspace

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("seed", range(40))
def test_the_three_projections_match_dense_formulas_and_are_idempotent(seed):
    rng = np.random.default_rng(seed)
    lower, upper = rng.integers(1, 9, 2)
    hessian, cross, h = rng.normal(size=(lower, lower)), rng.normal(size=(upper, lower)), rng.normal(size=lower)
    hessian = hessian + hessian.T
    mu, width, h_bound, cross_bound = rng.uniform(0.1, 4, 4)
    projection = bl.Projection(mu, mu + width, h_bound, cross_bound, rank=None)
    solution = projection.solve(Subspace(torch.eye(lower), *map(torch.tensor, (hessian, cross.T))), torch.tensor(h))
    wanted = (
        references.clamp_eigenvalues(hessian, mu, mu + width),
        references.clip_spectrum(cross, cross_bound),
        references.clip_norm(h, h_bound),
    )
    for found in (solution, projection.solve(solution.subspace, solution.upper_grad)):
        for part, value in zip((found.subspace.hessian, found.subspace.cross.T, found.upper_grad), wanted, strict=True):
            np.testing.assert_allclose(part, value, atol=1e-12)
        np.testing.assert_allclose(found.correction, wanted[1] @ np.linalg.solve(wanted[0], wanted[2]), atol=1e-11)
    values = np.linalg.eigvalsh(hessian)
    expected = {
        "min_eigenvalue": values[0],
        "max_eigenvalue": values[-1],
        "clamped_share": np.mean((values < mu) | (values > mu + width)),
        "upper_grad_clipped": float(np.linalg.norm(h) > h_bound),
        "cross_clipped": float(np.linalg.norm(cross, 2) > cross_bound),
    }
    assert {name: float(solution.diagnostics[name]) for name in expected} == pytest.approx(expected)


def decomposed(**settings):
    hessian, cross, h = torch.diag(torch.linspace(1, 30, 40)), torch.randn(40, 7), torch.randn(40)
    projection = bl.Projection(**settings)
    solution = projection.decompose(lambda rows: (rows @ hessian, rows @ cross), h, torch.Generator())
    return projection, solution, hessian, h


def test_the_residual_is_that_of_the_linear_system():
    _, solution, hessian, h = decomposed(rank=6)
    z = solution.coordinates @ solution.subspace.basis
    assert float(solution.diagnostics["residual"]) == pytest.approx(float((hessian @ z - h).norm() / h.norm()))


@pytest.mark.parametrize("keep", [1, 3])
def test_shrinking_leaves_the_step_unchanged(keep):
    projection, solution, _, h = decomposed(rank=10, keep=keep, mu=3.0)
    kept = projection.shrink(solution)
    assert kept.basis.shape == (keep, 40)
    torch.testing.assert_close(projection.solve(kept, h).correction, solution.correction)


def test_an_indefinite_mlp_is_within_five_percent_at_rank_64():
    network, y = references.as_function(nn.Sequential(nn.Linear(24, 36), nn.Tanh(), nn.Linear(36, 5)))
    inputs = torch.randn(160, 24)
    labels = (inputs[:, :5] + 0.5 * torch.randn(160, 5)).argmax(1)

    def g(x, y):
        losses = F.cross_entropy(network(y, inputs[:100]), labels[:100], reduction="none")
        return (x.sigmoid() * losses).mean() + 0.005 * y.square().sum()

    def f(x, y):
        return F.cross_entropy(network(y, inputs[100:]), labels[100:])

    x = torch.zeros(100)
    for _ in range(30):
        y = y - 0.5 * torch.func.grad(g, 1)(x, y)
    assert len(y) > 1000
    assert (np.linalg.eigvalsh(references.derivatives(f, g, x, y)[4]) < -1e-3).sum() > 20
    projection = bl.Projection(mu=1e-2, rank=64)
    dense = references.dense_hypergradient(f, g, x, y, projection)
    error = references.relative_error(bl.hypergradient(f, g, x, y, projection), dense)
    print(f"relative error {error:.4f}")
    assert error < 0.05


@pytest.mark.parametrize("rank", [None, 6, 100])
def test_the_hypergradient_of_ridge_regression_is_the_closed_form(rank):
    inputs, targets = torch.randn(30, 6), torch.randn(30)

    def solved(x):
        return torch.linalg.solve(
            inputs[:20].T @ inputs[:20] + torch.diag(x.exp().flatten()), targets[:20] @ inputs[:20]
        )

    def g(x, y):
        return (inputs[:20] @ y - targets[:20]).square().sum() + (x.exp().flatten() * y * y).sum()

    def f(x, y):  # it ignores x
        return (inputs[20:] @ y - targets[20:]).square().sum()

    x = torch.randn(2, 3)
    with torch.inference_mode():
        found = bl.hypergradient(f, g, x, solved(x), bl.Projection(rank=rank))
    torch.testing.assert_close(found, torch.func.grad(lambda x: f(x, solved(x)))(x), atol=1e-10, rtol=0)


def test_a_zero_upper_gradient_leaves_the_direct_term():
    x, y = torch.randn(3), torch.randn(30)
    found = bl.hypergradient(lambda x, y: (x**2).sum(), lambda x, y: ((y - x.sum()) ** 2).sum(), x, y)
    torch.testing.assert_close(found, 2 * x)


@pytest.mark.parametrize(
    ("f", "g", "size", "words"),
    [
        (lambda x, y: y, lambda x, y: y @ y, 3, r"upper loss has shape \(3,\)"),
        (lambda x, y: y @ y, lambda x, y: 1.0, 3, "lower loss is a float"),
        (lambda x, y: y @ y, lambda x, y: x @ x, 3, "does not depend on the lower"),
        (lambda x, y: y @ y, lambda x, y: y @ y, 5000, "at most 4,096 .* Set `rank`"),
    ],
)
def test_bad_problems_are_refused(f, g, size, words):
    with pytest.raises(bl.BilevelError, match=words):
        bl.hypergradient(f, g, torch.ones(2), torch.ones(size), bl.Projection(rank=None))
