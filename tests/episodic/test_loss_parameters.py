"""The parameters of a loss are trained, in float64 as finite differences say, or are refused by name."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support.problems import blobs, trainer
from support.references import flat_parameters, relative_error
from torch import nn
from torch.utils.data import TensorDataset

import bilevel_lightning as bl

pytestmark = pytest.mark.usefixtures("float64")


def learnt_loss(outputs, targets, theta):
    """A loss with learnt label smoothing and a learnt temperature."""
    share, log_probabilities = theta[0].sigmoid(), (outputs * theta[1].exp()).log_softmax(1)
    return (1 - share) * F.nll_loss(log_probabilities, targets) - share * log_probabilities.mean()


class Learnt(bl.EpisodicModule):
    def __init__(self, method, episodes=2, micro_batch=None, **projection):
        solver = bl.AdaVSPAG(
            upper_lr=1.0,
            mirror=bl.Euclidean(),
            large_batch=episodes,
            period=1,
            micro_batch=micro_batch,
            projection=bl.Projection(**projection),
        )
        super().__init__(nn.Linear(6, 3), method, solver)
        self.theta = nn.Parameter(torch.tensor([-1.0, 0.2]))

    def lower_loss(self, outputs, targets):
        return learnt_loss(outputs, targets, self.theta)


def hypergradient_in(parameter, model, episodes):
    """Returns the mean hypergradient, read off one gradient step of size 1."""
    before, queue = parameter.detach().clone(), list(episodes)
    trainer().fit(model, datamodule=bl.EpisodicData(lambda _: queue.pop()))
    return before - parameter.detach()


def minimiser(loss, start):
    for _ in range(10):
        start = start - torch.linalg.solve(
            torch.autograd.functional.hessian(loss, start), torch.autograd.functional.jacobian(loss, start)
        )
    assert torch.autograd.functional.jacobian(loss, start).norm() < 1e-12
    return start


def central_differences(function, point):
    point = point.detach()
    return (
        torch.stack([function(point + step) - function(point - step) for step in 1e-5 * torch.eye(len(point))]) / 2e-5
    )


def two_episodes():
    return [blobs(np.random.default_rng(seed)) for seed in range(2)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("head", "projection"),
    [
        (bl.LogisticHead, {"rank": None}),
        (bl.LogisticHead, {"rank": 8, "probes": 0}),
        (bl.RidgeHead, {"rank": None, "products": "difference"}),
    ],
)
def test_a_head_differentiates_in_its_loss(head, projection):
    model, episodes = Learnt(head(learn_penalty=True), **projection), two_episodes()

    def upper_loss(theta, episode):
        support, query = (F.normalize(model.backbone(inputs)).detach() for inputs in episode[::2])
        solved = minimiser(
            lambda w: learnt_loss(support @ w.view(3, 3), episode.support_targets, theta) + w @ w / 3, torch.zeros(9)
        )
        return F.cross_entropy(7 * query @ solved.view(3, 3), episode.query_targets)

    wanted = central_differences(lambda theta: sum(upper_loss(theta, one) for one in episodes) / 2, model.theta)
    assert relative_error(hypergradient_in(model.theta, model, episodes), wanted) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize(("products", "micro_batch"), [("exact", None), ("exact", 2), ("difference", 2)])
def test_imaml_differentiates_in_its_loss(products, micro_batch):
    model = Learnt(bl.IMAML(steps=80, head=False), micro_batch=micro_batch, rank=None, products=products)
    episodes, start = two_episodes(), flat_parameters(model.backbone)

    def network(w, inputs):
        return F.linear(inputs, w[:18].view(3, 6), w[18:])

    def upper_loss(theta, episode):
        support, targets, query, query_targets = episode
        solved = minimiser(
            lambda w: learnt_loss(network(w, support), targets, theta) + 2 * (w - start).square().sum(), start
        )
        return F.cross_entropy(network(solved, query), query_targets)

    wanted = central_differences(lambda theta: sum(upper_loss(theta, one) for one in episodes) / 2, model.theta)
    assert relative_error(hypergradient_in(model.theta, model, episodes), wanted) < 1e-6


@pytest.mark.slow
def test_imaml_differentiates_in_the_parameters_of_a_subclass():
    class Weighted(bl.IMAML):
        def __init__(self):
            super().__init__(steps=80, scale=2.0, layers=[])
            self.weights = nn.Parameter(torch.tensor([0.5, 1.0, 1.5]))

        def prepared(self, features):
            return super().prepared(features) * self.weights

    solver = bl.AdaVSPAG(upper_lr=1.0, mirror=bl.Euclidean(), large_batch=1, period=1)
    model, episode = bl.EpisodicModule(nn.Linear(6, 3), Weighted(), solver), two_episodes()[0]

    def upper_loss(weights):
        support, query = (3**0.5 * weights * F.normalize(model.backbone(inputs)).detach() for inputs in episode[::2])
        solved = minimiser(
            lambda w: F.cross_entropy(support @ w.view(3, 3), episode.support_targets) + 2 * w @ w, torch.zeros(9)
        )
        return F.cross_entropy(2 * query @ solved.view(3, 3), episode.query_targets)

    wanted = central_differences(upper_loss, model.method.weights)
    assert relative_error(hypergradient_in(model.method.weights, model, [episode]), wanted) < 1e-6


def test_a_loss_that_is_a_module_is_used_and_trained():
    class Loss(nn.Module):
        def __init__(self, theta):
            super().__init__()
            self.theta = nn.Parameter(theta.detach().clone())

        def forward(self, outputs, targets):
            return learnt_loss(outputs, targets, self.theta)

    written, episodes = Learnt(bl.LogisticHead()), two_episodes()
    assigned = bl.EpisodicModule(nn.Linear(6, 3), bl.LogisticHead(), written.solver)
    assigned.backbone.load_state_dict(written.backbone.state_dict())
    assigned.lower_loss = loss = Loss(written.theta)
    wanted = hypergradient_in(written.theta, written, episodes)
    assert relative_error(hypergradient_in(loss.theta, assigned, episodes), wanted) < 1e-10


def test_first_order_maml_refuses_them_unless_they_are_frozen():
    model = Learnt(bl.MAML(first_order=True))
    with pytest.raises(bl.BilevelError, match="uses theta, which MAML would never train"):
        trainer().fit(model, datamodule=bl.EpisodicData(blobs))
    model.theta.requires_grad_(False)
    assert hypergradient_in(model.backbone.weight, model, two_episodes()).any()


@pytest.mark.parametrize(
    ("kind", "solver"),
    [
        ("lower", bl.AdaVSPAG()),
        ("upper", bl.AdaVSPAG()),
        ("plain", bl.AdaVSPAG(lower_steps=2)),
        ("lower", bl.Unrolled(lower_steps=2, lower_mirror=bl.Euclidean())),
    ],
)
def test_a_shared_loss_may_use_no_trainable_parameter_outside_the_variables(kind, solver):
    class Outside(bl.BilevelModule):
        def factor(self, name):
            return self.temperature if name == kind else 1

        def lower_loss(self, batch):
            return self.factor("lower") * (self.lower[0] - self.upper[0]).square()

        def upper_loss(self, batch):
            return self.factor("upper") * (self.lower[0] - 1).square()

        def plain_loss(self, batch):
            return self.factor("plain") * self.lower[0].square()

    model = Outside(*(nn.ParameterList([torch.zeros(())]) for _ in range(2)), solver)
    model.temperature, model.unused = nn.Parameter(torch.ones(())), nn.Parameter(torch.ones(()))
    data = bl.BilevelData(TensorDataset(torch.ones(2)), TensorDataset(torch.ones(2)))
    with pytest.raises(bl.BilevelError, match=f"The {kind} loss uses temperature, which would never be trained"):
        trainer().fit(model, datamodule=data)
    model.temperature.requires_grad_(False)
    trainer(2).fit(model, datamodule=data)
    assert model.upper[0] != 0
