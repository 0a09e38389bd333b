"""Unrolled differentiation, compared with plain autograd through torch's own optimizers."""

import copy

import pytest
import torch
import torch.nn.functional as F
from support.problems import blobs, trainer
from torch import nn
from torch.func import functional_call
from torch.utils.data import TensorDataset

import bilevel_lightning as bl
from bilevel_lightning.core.unrolling import reverse_pass
from bilevel_lightning.core.unrolling.optimizers import DifferentiableOptimizer

pytestmark = pytest.mark.usefixtures("float64")
ROWS = 12
OPTIMIZERS = [
    ("SGD", {"momentum": 0.9, "dampening": 0.1, "weight_decay": 0.1}),
    ("SGD", {"momentum": 0.8, "nesterov": True}),
    ("Adam", {"weight_decay": 0.1, "amsgrad": True, "betas": (0.8, 0.5)}),
    ("AdamW", {}),
    ("RMSprop", {}),
    ("RMSprop", {"centered": True, "momentum": 0.5, "weight_decay": 0.1, "eps": 1e-3}),
    ("Adagrad", {"lr_decay": 0.1, "initial_accumulator_value": 0.2, "weight_decay": 0.1, "eps": 1e-3}),
]


@pytest.mark.parametrize(("name", "options"), OPTIMIZERS)
def test_each_rule_is_torchs_own(name, options):
    weight = torch.randn(7)
    point, moments, rule = [weight.clone()], [{}], DifferentiableOptimizer(bl.TorchOptimizer(name, options))
    optimizer = getattr(torch.optim, name)([weight], lr=0.1, **options)
    for weight.grad in torch.randn(9, 7) * torch.arange(7):
        point, moments = rule.step(point, [weight.grad.clone()], moments, [0.1])
        optimizer.step()
    torch.testing.assert_close(point[0], weight, rtol=0, atol=1e-13)


class RecordingDropout(nn.Module):
    """Dropout that records its masks, or takes them from a list."""

    def forward(self, inputs):
        self.mask = (
            self.given.pop(0) if hasattr(self, "given") else F.dropout(torch.ones_like(inputs), 0.3, self.training)
        )
        return inputs * self.mask


class Weighted(bl.BilevelModule):
    """A reweighting problem that records the rows and the masks of each new lower batch."""

    def __init__(self, solver, dropout=False, normed=False):
        torch.manual_seed(1)
        middle = RecordingDropout() if dropout else nn.BatchNorm1d(5, affine=False) if normed else nn.Identity()
        lower = nn.Sequential(nn.Linear(4, 5, bias=not normed), middle, nn.Tanh(), nn.Linear(5, 3))
        super().__init__(nn.ParameterList([torch.ones(ROWS)]), lower, solver)
        self.seen = []

    def rows(self, batch):
        losses = F.cross_entropy(self.lower(batch[0]), batch[1], reduction="none")
        self.seen.append((batch[2], getattr(self.lower[1], "mask", None)))
        return losses

    def lower_loss(self, batch):
        return (self.upper[0][batch[2]] * self.rows(batch)).mean() + 0.05 * self.lower[0].weight.square().sum()

    def upper_loss(self, batch):
        return self.rows(batch).mean()


def data(**options):
    generator = torch.Generator().manual_seed(0)
    lower, upper = (
        TensorDataset(torch.randn(n, 4, generator=generator), torch.arange(n) % 3, torch.arange(n)) for n in (ROWS, 9)
    )
    return bl.BilevelData(lower, upper, **options)


def solver(**settings):
    return bl.Unrolled(**{"upper_lr": 1.0, "lower_lr": 0.02, "mirror": bl.Euclidean()} | settings)


def through_torch(model, passes, name="AdamW", options=None, skipped=0, clip=None, lr=lambda step, key: 0.02):
    """Returns the upper loss's derivative in the rows' weights, and the trained y. The last pass is the upper one."""
    network, weights, sets = copy.deepcopy(model.lower), torch.ones(ROWS, requires_grad=True), data()._sources
    network[1].given = [mask for _, mask in passes]
    named = {key: weight.detach().clone().requires_grad_().clone() for key, weight in network.named_parameters()}
    groups = [{"params": [weight]} for weight in named.values()]
    optimizer = getattr(torch.optim, name)(groups, differentiable=True, **options or {})

    def losses(part, rows):
        inputs, targets, _ = sets[part].dataset[rows]
        copies = {key: weight.clone() for key, weight in named.items()}  # the optimizer writes to the weights
        return F.cross_entropy(functional_call(network, copies, inputs), targets, reduction="none"), copies

    for step, (rows, _) in enumerate(passes[:-1]):
        found, copies = losses("lower", rows)
        loss = ((weights if step >= skipped else weights.detach())[rows] * found).mean()
        loss = loss + 0.05 * copies["0.weight"].square().sum()
        grads = torch.autograd.grad(loss, [*named.values()], create_graph=True)
        factor = 1 if clip is None else (clip / torch.cat([grad.flatten() for grad in grads]).norm()).clamp(max=1)
        for (key, weight), grad, group in zip(named.items(), grads, optimizer.param_groups, strict=True):
            weight.grad, group["lr"] = factor * grad, lr(step, key)
        optimizer.step()
    return torch.autograd.grad(losses("upper", passes[-1][0])[0].mean(), weights)[0], named


def fitted(model, steps=1, **settings):
    trainer(steps, limit_val_batches=0, precision="64-true", **settings).fit(model, datamodule=data())
    return model


@pytest.mark.filterwarnings("ignore:The .grad attribute")
@pytest.mark.parametrize(("batch", "dropout", "normed"), [(None, False, False), (5, True, False), (5, False, True)])
def test_the_step_and_the_scores_are_the_derivative_through_torchs_adamw(batch, dropout, normed, monkeypatch):
    monkeypatch.setattr(reverse_pass, "_MAX_CACHED_BYTES", 2500)  # Some gradients are cached, and others recomputed.
    model = Weighted(solver(batch=batch), dropout, normed)
    start, scores = copy.deepcopy(model), bl.score(model, data())
    torch.testing.assert_close(model.state_dict(), start.state_dict(), rtol=0, atol=0)
    wanted, trained = through_torch(start, fitted(model).seen[1:22])  # the first pass only tries a second derivative
    torch.testing.assert_close(1 - model.upper[0].detach(), wanted, rtol=0, atol=1e-10)
    torch.testing.assert_close(scores, wanted, rtol=0, atol=1e-10)
    torch.testing.assert_close(dict(model.lower.named_parameters()), trained, rtol=0, atol=1e-10)
    assert not normed or model.lower[1].num_batches_tracked == 20


@pytest.mark.filterwarnings("ignore:The .grad attribute")
def test_clipping_groups_and_a_schedule_are_differentiated_too():
    groups, rule = [bl.Group("lower.3.*", lr_factor=3.0)], bl.TorchOptimizer("Adam")
    model = Weighted(solver(lower_steps=7, lower_mirror=rule, groups=groups, lower_schedule=bl.Linear(), micro_batch=5))
    passes = [(torch.arange(ROWS), None)] * 7 + [(torch.arange(9), None)]
    sizes = {"lr": lambda step, key: 0.02 * (1 - step / 7) * (3 if key[0] == "3" else 1)}
    wanted, _ = through_torch(model, passes, "Adam", clip=0.1, **sizes)
    torch.testing.assert_close(bl.score(model, data(), gradient_clip_val=0.1), wanted, rtol=0, atol=1e-10)


@pytest.mark.filterwarnings("ignore:The .grad attribute")
@pytest.mark.parametrize("restart", [False, True])
def test_y_goes_on_with_its_optimizer_or_starts_again(restart):
    model = Weighted(solver(upper_lr=1e-30, lower_steps=4, restart=restart))
    passes = [(torch.arange(ROWS), None)] * (4 if restart else 12) + [(torch.arange(9), None)]
    wanted, _ = through_torch(model, passes, skipped=0 if restart else 8)
    torch.testing.assert_close(bl.score(fitted(model, 2), data()), wanted, rtol=0, atol=1e-10)


class Marked(Weighted):
    def lower_loss(self, batch):
        return self.by_row(self.rows(batch)).mean() + 0.05 * self.lower[0].weight.square().sum()


class Hidden(Weighted):
    """A module whose loss never calls the network as a whole."""

    def lower_loss(self, batch):
        return F.cross_entropy(self.lower.forward(batch[0]), batch[1])


class Unpenalised(Weighted):
    def lower_loss(self, batch):
        return self.rows(batch).mean()


def test_every_way_to_a_rows_loss_gives_the_same_scores(capsys):
    steps = solver(lower_steps=4, batch=6)
    found = [bl.score(kind(steps), data(reshuffle=True)) for kind in (Marked, Weighted, Hidden, Unpenalised)]
    torch.testing.assert_close(found[::2], found[1::2], rtol=0, atol=1e-12)
    assert capsys.readouterr().err.count("one at a time") == 1


@pytest.mark.parametrize("products", ["exact", "difference"])
def test_implicit_scores_predict_a_ridge_regression_that_is_solved_again(products):
    class Ridge(bl.BilevelModule):
        def lower_loss(self, batch):
            return (
                self.by_row((self.lower(batch[0]) - batch[1]).square()).mean() + 0.1 * self.lower.weight.square().sum()
            )

        def upper_loss(self, batch):
            return (self.lower(batch[0]) - batch[1]).square().mean()

    inputs, targets, weights = torch.randn(30, 4), torch.randn(30, 1), torch.ones(20, 1, requires_grad=True)
    weighted = (weights * inputs[:20]).T / 20
    solved = torch.linalg.solve(weighted @ inputs[:20] + 0.1 * torch.eye(4), weighted @ targets[:20])
    (wanted,) = torch.autograd.grad((inputs[20:] @ solved - targets[20:]).square().mean(), weights)
    model = Ridge(
        None, nn.Linear(4, 1, bias=False), bl.AdaVSPAG(projection=bl.Projection(products=products), micro_batch=7)
    )
    model.lower.weight.data = solved.detach().T.clone()
    sets = bl.BilevelData(TensorDataset(inputs[:20], targets[:20]), TensorDataset(inputs[20:], targets[20:]))
    torch.testing.assert_close(bl.score(model, sets), wanted[:, 0], rtol=0, atol=1e-8)


def test_rows_that_were_never_drawn_are_marked():
    with pytest.warns(UserWarning, match="never drew 6 of the 12 rows"):
        assert int(bl.score(Marked(solver(lower_steps=2, batch=3)), data(reshuffle=True)).isnan().sum()) == 6


def test_what_cannot_be_differentiated_is_refused_with_its_remedy():
    class Chaotic(Weighted):
        def lower_loss(self, batch):
            return (40 * self.lower[0].weight * self.upper[0][0]).sin().sum()

    class Doubled(torch.autograd.Function):
        forward = staticmethod(lambda _, values: 2 * values)
        backward = staticmethod(torch.autograd.function.once_differentiable(lambda _, grad: 2 * grad))

    class Once(Weighted):
        def lower_loss(self, batch):
            return self.upper[0][0] * Doubled.apply(self.rows(batch)).mean()

    with pytest.raises(bl.BilevelError, match=r"Adamax.* has no differentiable rule"):
        solver(lower_mirror=bl.TorchOptimizer("Adamax"))
    with pytest.raises(bl.NonFiniteError, match=r"blows up at unrolled step \d+ of 60.*`lower_lr`"):
        fitted(Chaotic(solver(lower_steps=60, lower_mirror=bl.Euclidean())))
    with pytest.raises(bl.BilevelError, match="no second derivative"):
        fitted(early := Once(solver()))
    assert len(early.seen) == 1
    with pytest.raises(bl.BilevelError, match="by_row"):
        bl.score(Hidden(solver(), normed=True), data())


def test_the_bound_on_growth_is_the_solvers_own():
    class Repelled(Weighted):
        def lower_loss(self, batch):
            return -0.5 * self.upper[0][0] * sum(weight.square().sum() for weight in self.lower.parameters())

    settings = {"lower_lr": 1.0, "lower_steps": 6, "lower_mirror": bl.Euclidean()}  # each step doubles y
    fitted(Repelled(solver(most_growth=33, **settings)))
    with pytest.raises(bl.NonFiniteError, match="step 1 of 6, where it is 32 times"):
        fitted(Repelled(solver(most_growth=20, **settings)))


def test_check_takes_it():
    assert "H·v" in bl.check(Weighted(solver()), data())


@pytest.mark.parametrize(("name", "options"), OPTIMIZERS[::2])
@pytest.mark.parametrize("kind", ["MAML", "ANIL"])
def test_an_inner_loop_adapts_as_torchs_optimizer_does(kind, name, options):
    import numpy as np

    support, targets, query, _ = blobs(np.random.default_rng(0))
    rule, backbone = bl.TorchOptimizer(name, options), nn.Sequential(nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, 3))
    if kind == "MAML":
        method, network = bl.MAML(4, 0.05, head=False, optimizer=rule), copy.deepcopy(backbone)
    else:
        method = bl.ANIL(4, 0.05, scale=1.0, normalize=False, optimizer=rule)
        network = nn.Sequential(copy.deepcopy(backbone).requires_grad_(False), nn.Linear(3, 3, bias=False))
        nn.init.zeros_(network[1].weight)
    optimizer = getattr(torch.optim, name)([w for w in network.parameters() if w.requires_grad], lr=0.05, **options)
    for _ in range(4):
        optimizer.zero_grad()
        F.cross_entropy(network(support), targets).backward()
        optimizer.step()
    found = bl.EpisodicModule(backbone, method)(support, targets, query)
    torch.testing.assert_close(found, network(query).detach(), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    "options", [{}, {"learn_lr": True, "layers": ["2"]}, pytest.param({"first_order": True}, marks=pytest.mark.slow)]
)
def test_the_meta_gradient_through_adam_passes_check(options):
    method = bl.MAML(2, 0.05, optimizer=bl.TorchOptimizer("AdamW", {"eps": 1e-3}), **options)
    model = bl.EpisodicModule(nn.Sequential(nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, 3)), method)
    assert "ok      The gradient of the queries' loss against" in bl.check(model, bl.EpisodicData(blobs))
    trainer(2, limit_val_batches=0).fit(model, datamodule=bl.EpisodicData(blobs))
