"""Mirrors, regularizers, schedules and the solver's settings."""

import copy
import math

import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import bilevel_lightning as bl
from bilevel_lightning.core.mirrors import Move
from bilevel_lightning.core.solvers.estimators import EpisodicEstimator
from bilevel_lightning.core.vectors import Space

pytestmark = pytest.mark.usefixtures("float64")

SHAPES = [(3, 2, 2), (2, 3), (2,), ()]
MIRRORS = [
    bl.Euclidean(),
    bl.RMSProp(),
    bl.RMSProp(debias=True),
    bl.Adagrad(),
    bl.Adagrad(per_coordinate=True),
    bl.Kronecker(refresh=2),
    bl.Kronecker(max_size=2),
    bl.TorchOptimizer("Adam"),
]


def follow(mirror, gradients, lr=0.1, shapes=SHAPES):
    point, state = torch.zeros(gradients.shape[1]), {}
    for step, gradient in enumerate(gradients):
        point, state = mirror.step(Move(point, gradient, gradient, shapes, lr, step), state)
    return point, state


@pytest.mark.parametrize("mirror", MIRRORS, ids=repr)
def test_every_mirror_minimises_a_quadratic_and_alters_no_argument(mirror):
    target, curvature = torch.randn(21) / 4, torch.linspace(1, 5, 21)
    point, state = torch.zeros(21), {}
    for step in range(400):
        gradient = curvature * (point - target)
        move = Move(point, gradient, gradient, SHAPES, 0.35 * (1 - step / 400), step)
        before = copy.deepcopy((move[:3], state))
        point, after = mirror.step(move, state)
        if step < 4:
            torch.testing.assert_close((move[:3], state), before, atol=0, rtol=0)
        state = after
    torch.testing.assert_close(point, target, atol=0.01, rtol=0)
    assert not follow(mirror, torch.zeros(3, 21))[0].any()


@pytest.mark.parametrize(
    ("mirror", "optimizer"),
    [
        (bl.Euclidean(), torch.optim.SGD),
        (bl.RMSProp(0.9, 1e-2), lambda p, lr: torch.optim.RMSprop(p, lr, alpha=0.9, eps=1e-2)),
        (bl.RMSProp(0.9, 1e-2, debias=True), lambda p, lr: torch.optim.Adam(p, lr, (0.0, 0.9), 1e-2)),
        (bl.Adagrad(1e-2, per_coordinate=True), lambda p, lr: torch.optim.Adagrad(p, lr, eps=1e-2)),
        (bl.Kronecker(0.9, 1e-2, max_size=1), lambda p, lr: torch.optim.Adam(p, lr, (0.0, 0.9), 1e-2)),
        (bl.TorchOptimizer("AdamW", {"weight_decay": 0.3}), lambda p, lr: torch.optim.AdamW(p, lr, weight_decay=0.3)),
    ],
)
def test_mirrors_match_torch_optimizers(mirror, optimizer):
    gradients, parameter = torch.randn(6, 21), torch.zeros(21)
    optimizer = optimizer([parameter], 0.1)
    for parameter.grad in gradients:
        optimizer.step()
    torch.testing.assert_close(follow(mirror, gradients)[0], parameter)


def test_scalar_adagrad_divides_by_the_root_of_the_summed_norms():
    point, _ = follow(bl.Adagrad(rho=1.0), torch.tensor([[3.0, 4.0], [0.0, 12.0]]), 1.0, [(2,)])
    assert point.tolist() == pytest.approx([-3 / 6, -4 / 6 - 12 / 14])


def test_kronecker_finds_the_eigenvectors_and_steps_in_their_metric():
    left, right = (torch.linalg.qr(torch.randn(size, size)).Q for size in (3, 4))
    scales = torch.outer(torch.tensor([9.0, 3, 1]), torch.tensor([27.0, 9, 3, 1]))
    gradients = (left @ (scales * torch.randn(1500, 3, 4)) @ right.T).flatten(1)
    mirror = bl.Kronecker(decay=0.998)
    _, state = follow(mirror, gradients, shapes=[(3, 4)])
    probe = Move(torch.zeros(12), gradients[0], torch.outer(left[:, 0], right[:, 3]).flatten(), [(3, 4)], 1.0, 1501)
    step = left.T @ mirror.step(probe, state)[0].view(3, 4) @ right
    assert float(step[0, 3]) == pytest.approx(-1 / 9, rel=0.15)
    assert float(step.norm()) == pytest.approx(1 / 9, rel=0.15)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize(
    ("regularizer", "l1", "l2", "low", "high", "total"),
    [
        (bl.L1(0.7), 0.7, 0, None, None, None),
        (bl.ElasticNet(0.4, 1.5), 0.4, 1.5, None, None, None),
        (bl.Box(-0.3, 0.6), 0, 0, 0.3, 0.6, None),
        (bl.Simplex(2.0), 0, 0, 0, None, 2.0),
    ],
)
def test_each_prox_is_the_minimiser_in_the_metric(regularizer, l1, l2, low, high, total, seed):
    rng = np.random.default_rng(seed)
    point, steps = rng.normal(size=6), rng.uniform(0.1, 2, 6)

    def objective(parts):  # the positive and the negative part, in which it is smooth
        x = parts[:6] - parts[6:]
        return l1 * parts.sum() + l2 / 2 * x @ x + ((x - point) ** 2 / (2 * steps)).sum()

    constraints = [{"type": "eq", "fun": lambda parts: parts[:6].sum() - total}] if total else []
    bounds = [(0, high)] * 6 + [(0, low)] * 6
    best = minimize(objective, np.zeros(12), method="SLSQP", bounds=bounds, constraints=constraints, tol=1e-14).x
    np.testing.assert_allclose(regularizer.prox(*map(torch.tensor, (point, steps))), best[:6] - best[6:], atol=1e-5)


def test_schedules():
    assert [bl.Constant(warmup=3).factor(step, 0.5) for step in (0, 2, 3, 9)] == [0.25, 0.75, 1, 1]
    assert [bl.Linear(final=0.2).factor(9, done) for done in (0, 0.5, 1)] == pytest.approx([1, 0.6, 0.2])
    assert [bl.Cosine().factor(9, done) for done in (0, 1 / 3, 1)] == pytest.approx([1, 0.75, 0])


def test_bad_settings_are_refused_together():
    with pytest.raises(bl.BilevelError) as error:
        bl.AdaVSPAG(upper_lr=-1, period=0, carry=2, momentum=math.nan, regularizer=bl.L1(), mirror=bl.Kronecker())
    assert all(word in str(error.value) for word in ("upper_lr", "period", "carry", "momentum", "no exact prox"))


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: bl.Projection(mu=2, lipschitz=1), "lower `mu` or raise `lipschitz`"),
        (lambda: bl.Projection(mu="1e-3"), "`mu` is '1e-3'"),
        (lambda: bl.Projection(rank=2.5), "whole number"),
        (lambda: bl.Box(1, 0), "put `low` below"),
        (lambda: bl.AdaPAG(mirror=bl.RMSProp), "instance of `Mirror`"),
        (lambda: bl.TorchOptimizer("Adamm"), "cannot be built"),
        (lambda: bl.TorchOptimizer("LBFGS"), "evaluates the loss itself"),
        (lambda: bl.AdaVSPAG.for_accuracy(0), "`epsilon` is 0"),
    ],
)
def test_a_bad_setting_is_named(build, words):
    with pytest.raises(bl.BilevelError, match=words):
        build()


@pytest.mark.parametrize(("epsilon", "sizes"), [(1e-2, (100, 10, 10)), (3e-3, (334, 19, 19)), (1, (1, 1, 1))])
def test_the_theorems_schedule(epsilon, sizes):
    solver = bl.AdaVSPAG.for_accuracy(epsilon)
    assert (solver.large_batch, solver.small_batch, solver.period) == sizes


def run_solver(solver, gradient, steps, seed=0, size=200):
    points, state = [(torch.zeros(size),)], solver.State()
    for step in range(steps):
        estimator = EpisodicEstimator(
            evaluate=lambda at, _, step=step: (gradient(at[0], step), torch.zeros(0)),
            names=[],
            reduce=list,
            spaces=[Space(size)],
            samples=1,
        )
        point, state, *_ = solver.step(estimator, points[-1], state, shapes=[[(size,)]], samples=1, seed=(seed, step))
        points.append(point)
    return [point for (point,) in points], state


def test_carry_and_momentum_follow_their_equations():
    noise = torch.randn(7, 200)
    solver = bl.AdaVSPAG(upper_lr=0.1, mirror=bl.Euclidean(), period=3, carry=0.4, momentum=0.8)
    points, _ = run_solver(solver, lambda x, step: x.sin() + noise[step], 7)
    w = mean = 0
    for step, x in enumerate(points[:-1]):
        w = x.sin() + noise[step] + (0.4 * (w - points[step - 1].sin() - noise[step]) if step % 3 else 0)
        mean = 0.8 * mean + 0.2 * w
        torch.testing.assert_close(points[step + 1], x - 0.1 * mean / (1 - 0.8 ** (step + 1)))


def test_the_automatic_carry_pays_for_a_second_pass_only_when_the_noise_repeats():
    solver, noise = bl.AdaVSPAG(mirror=bl.Euclidean(), period=4, carry="auto"), torch.randn(40, 200)
    _, repeated = run_solver(solver, lambda x, step: noise[step] * (1 if step % 4 else 0.1), 40)
    _, fresh = run_solver(solver, lambda x, step: torch.randn(200), 40)
    assert repeated.covariance / repeated.variance > 0.9
    assert (repeated.evaluations, fresh.evaluations) == (68, 41)


def test_the_random_output_is_uniform_over_the_iterates():
    solver = bl.AdaVSPAG(upper_lr=1.0, mirror=bl.Euclidean(), period=1, output="random")
    chosen = [run_solver(solver, lambda x, _: -torch.ones(1), 4, seed, 1)[1].output[0].item() for seed in range(600)]
    assert all(115 < chosen.count(iterate) < 185 for iterate in (1, 2, 3, 4))
