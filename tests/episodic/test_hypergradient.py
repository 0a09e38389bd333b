"""Each method's step, in float64, against references that solve or unroll the lower problem themselves."""

import higher
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support import references
from support.problems import blobs, trainer
from support.references import flat_parameters, relative_error
from torch import nn

import bilevel_lightning as bl
from bilevel_lightning.episodic.methods.head_solvers import fit_logistic

pytestmark = pytest.mark.usefixtures("float64")


def backbone(outputs=4):
    return nn.Sequential(nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, outputs))


def step_of(network, method, episodes, kind=bl.EpisodicModule, **projection):
    """Returns the mean hypergradient, read off one gradient step of size 1, and restores the weights."""
    solver = bl.AdaVSPAG(
        upper_lr=1.0, mirror=bl.Euclidean(), large_batch=len(episodes), period=1, projection=bl.Projection(**projection)
    )
    model, queue = kind(network, method, solver), list(episodes)
    before = flat_parameters(model)
    trainer().fit(model, datamodule=bl.EpisodicData(lambda _: queue.pop()))
    step = before - flat_parameters(model)
    nn.utils.vector_to_parameters(before, [value for value in model.parameters() if value.requires_grad])
    return step


def newton(loss, start):
    for _ in range(12):
        start = start - torch.linalg.solve(torch.func.hessian(loss)(start), torch.func.grad(loss)(start))
    assert torch.func.grad(loss)(start).norm() < 1e-13
    return start


def squared(outputs, targets):
    return (outputs - F.one_hot(targets, 3)).square().sum(1).mean()


def smooth_hinge(outputs, targets):
    return F.softplus(outputs * (1 - 2 * F.one_hot(targets, 3))).sum(1).mean()


class OwnLoss(bl.EpisodicModule):
    def lower_loss(self, outputs, targets):
        return smooth_hinge(outputs, targets)


def head_problem(network, episode, x, fit):
    """Returns the upper and the lower loss of a head. x is the backbone's weights, then log scale and log penalty."""
    support, query = (F.normalize(network(x[:-2], inputs)) for inputs in episode[::2])
    return (
        lambda w: F.cross_entropy(x[-2].exp() * query @ w.view(4, 3), episode.query_targets),
        lambda w: fit(support @ w.view(4, 3), episode.support_targets) + x[-1].exp() / 6 * w @ w,
    )


@pytest.mark.parametrize(
    ("head", "kind", "fit", "rank"),
    [
        (bl.LogisticHead, bl.EpisodicModule, F.cross_entropy, None),
        (bl.LogisticHead, bl.EpisodicModule, F.cross_entropy, 9),
        (bl.RidgeHead, bl.EpisodicModule, squared, None),
        (bl.LogisticHead, OwnLoss, smooth_hinge, None),
    ],
)
@pytest.mark.slow
def test_a_head_matches_finite_differences_of_the_solved_problem(head, kind, fit, rank):
    module, episodes = backbone(), [blobs(np.random.default_rng(seed)) for seed in range(2)]
    network, weights = references.as_function(module)
    x = torch.cat([weights, torch.tensor([3.0, 0.5]).log()])
    found = step_of(module, head(0.5, 3.0, learn_penalty=True), episodes, kind, rank=rank, probes=0)

    def objective(x):
        problems = [head_problem(network, episode, x, fit) for episode in episodes]
        return sum(f(newton(g, torch.zeros(12))) for f, g in problems) / 2

    for direction in [*F.normalize(torch.randn(2, len(x))), *torch.eye(len(x))[-2:]]:
        slope = (objective(x + 1e-5 * direction) - objective(x - 1e-5 * direction)) / 2e-5
        assert float(found @ direction) == pytest.approx(float(slope), rel=1e-6)


def unrolled(f, g, x, start, steps, lr):
    holder = nn.ParameterList([torch.zeros_like(start)])
    optimizer, point = higher.get_diff_optim(torch.optim.SGD(holder.parameters(), lr), holder.parameters()), start
    for _ in range(steps):
        (point,) = optimizer.step(g(point), params=[point])
    return torch.autograd.grad(f(point), x)[0], point.detach()


def test_the_logistic_head_matches_a_long_unroll():
    module, episode = backbone(), blobs(np.random.default_rng(0))
    network, weights = references.as_function(module)
    x = torch.cat([weights, torch.tensor([3.0, 0.5]).log()]).requires_grad_()
    start = torch.zeros(12, requires_grad=True)
    wanted, _ = unrolled(*head_problem(network, episode, x, F.cross_entropy), x, start, 200, 1.5)
    found = step_of(module, bl.LogisticHead(0.5, 3.0, learn_penalty=True), [episode])
    assert relative_error(found, wanted) < 1e-9


def whole_network_problem(penalty):
    module, episode = backbone(3), blobs(np.random.default_rng(0))
    network, x = references.as_function(module)

    def f(x, y):
        return F.cross_entropy(network(y, episode.query_inputs), episode.query_targets)

    def g(x, y):
        fit = F.cross_entropy(network(y, episode.support_inputs), episode.support_targets)
        return fit + penalty / 2 * (y - x).square().sum()

    return module, episode, f, g, x.requires_grad_()


def test_imaml_matches_a_long_unroll_and_the_dense_projected_formula():
    module, episode, f, g, x = whole_network_problem(2.0)
    wanted, y = unrolled(lambda y: f(x, y), lambda y: g(x, y), x, x + 0, 200, 0.2)
    method = bl.IMAML(steps=150, lr=0.2, penalty=2.0, head=False)
    assert relative_error(step_of(module, method, [episode], rank=30), wanted) < 1e-8
    bounds = {"mu": 2.0, "lipschitz": 2.5, "max_upper_grad": 0.1, "max_cross_norm": 1.5, "rank": None}
    projected = references.dense_hypergradient(f, g, x.detach(), y, bl.Projection(**bounds))
    assert relative_error(projected, wanted) > 0.1
    assert relative_error(step_of(module, method, [episode], **bounds), projected) < 1e-8


def test_maml_matches_steps_written_by_hand():
    module, episode, f, g, x = whole_network_problem(0.0)

    def objective(y):
        for _ in range(3):
            y = y - 0.4 * torch.func.grad(g, 1)(y, y)
        return f(x, y)

    found = step_of(module, bl.MAML(3, 0.4, head=False), [episode])
    assert relative_error(found, torch.func.grad(objective)(x.detach())) < 1e-12


@pytest.mark.parametrize("name", ["anil", "protonet"])
def test_the_head_baselines_match_their_definitions(name):
    module, episode = backbone(), blobs(np.random.default_rng(0))
    network, x = references.as_function(module)

    def objective(x):
        support, query = (network(x, inputs) for inputs in episode[::2])
        if name == "protonet":
            scores = -torch.cdist(query, support.view(2, 3, 4).mean(0)).square()
        else:
            head = torch.zeros(4, 3)
            for _ in range(2):
                head = head - 0.3 * torch.func.grad(lambda w: F.cross_entropy(support @ w, episode[1]))(head)
            scores = query @ head
        return F.cross_entropy(2 * scores, episode.query_targets)

    settings = {"scale": 2.0, "learn_scale": False, "normalize": False}
    method = bl.ProtoNet(**settings) if name == "protonet" else bl.ANIL(2, 0.1, **settings)
    assert relative_error(step_of(module, method, [episode]), torch.func.grad(objective)(x)) < 1e-12


@pytest.mark.parametrize(("samples", "size", "scale"), [(6, 20, 1.0), (30, 4, 1.0), (6, 20, 5.0)])
def test_the_logistic_solver_reaches_a_zero_gradient(samples, size, scale):
    features, targets = scale * torch.randn(samples, size), torch.arange(samples) % 3
    weights = torch.full((1, samples, 1), 1 / samples)
    (head,) = fit_logistic(features[None], F.one_hot(targets)[None].double(), weights, torch.tensor(0.1))
    assert torch.func.grad(lambda w: F.cross_entropy(features @ w, targets) + 0.05 * (w * w).sum())(head).norm() < 1e-9


@pytest.mark.parametrize(("scale", "penalty"), [(1.0, 0.1), (1.0, 1e-3), (10.0, 0.1)])
def test_the_logistic_solver_holds_in_float32_when_a_sample_has_two_labels(scale, penalty):
    features, wanted = scale * F.normalize(torch.randn(4, 50) + 1)[[0, 0, 1, 2, 3, 3]], F.one_hot(torch.arange(6) % 3)
    given = features[None], wanted[None].double(), torch.full((1, 6, 1), 1 / 6), torch.tensor(penalty)
    assert relative_error(fit_logistic(*(part.float() for part in given)).double(), fit_logistic(*given)) < 2e-3
