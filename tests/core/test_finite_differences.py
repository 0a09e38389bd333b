"""Hessian-vector products by finite differences of gradients."""

import copy
import re

import pytest
import torch
import torch.nn.functional as F
from support import references
from support.problems import Blobs, NoisyData, Reweighted, trainer
from support.references import flat_parameters, relative_error
from support.rounding import TenBitMantissas
from support.smooth import f, g
from torch import nn
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

import bilevel_lightning as bl
from bilevel_lightning.core.precision import all_digits


class Products(bl.Solver):
    """A solver that takes H·v and G·v for three vectors, one of them long and one 0, and changes nothing."""

    upper_lr = lower_lr = 1.0
    micro_batch = 16

    def __init__(self, **settings):
        self.projection = bl.Projection(**settings)

    def update(self, problem, point, state, stride):
        vectors = torch.randn(3, len(point[1]), generator=torch.Generator().manual_seed(0), dtype=torch.float32)
        vectors = vectors.to(point[1]) * point[1].new_tensor([[1.0], [1e4], [0.0]])
        self.found = problem.curvature(point).products(vectors)
        return bl.Update(point, state, {})


def products(start, precision, **settings):
    model = copy.deepcopy(start)
    model.solver = Products(**settings)
    trainer(precision=precision, limit_val_batches=0).fit(model, datamodule=NoisyData())
    assert torch.equal(flat_parameters(model).float(), flat_parameters(start)), "y is put back to the bit"
    return model.solver.found


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.out = nn.Linear(2, 8), nn.Linear(8, 3)
        self.layer = nn.TransformerEncoderLayer(8, 2, 16, 0.0, "gelu", batch_first=True)

    def forward(self, inputs):
        return self.out(self.layer(self.embed(inputs.view(-1, 3, 2))).mean(1))


def at_zero():
    layer = nn.Linear(6, 3, bias=False)
    nn.init.zeros_(layer.weight)
    return layer


def with_masks():
    return nn.Sequential(nn.Linear(6, 8), nn.BatchNorm1d(8), nn.Tanh(), nn.Dropout(0.3), nn.Linear(8, 3))


@pytest.mark.parametrize(("precision", "tolerance"), [("64-true", 1e-7), ("32-true", 0.02)])
@pytest.mark.parametrize("network", [Attention, at_zero, with_masks])
def test_they_match_exact_products(network, precision, tolerance):
    start = Reweighted(lower=network())
    for found, wanted in zip(
        products(start, precision, products="difference"), products(start, precision), strict=True
    ):
        assert max(relative_error(found[row], wanted[row]) for row in (0, 1)) < tolerance
        assert found[2].abs().max() < tolerance * wanted[0].abs().max()


def test_mixed_precision_does_not_reach_them():
    start = Reweighted(lower=with_masks())
    found, wanted = (products(start, precision, products="difference") for precision in ("bf16-mixed", "32-true"))
    torch.testing.assert_close(found, wanted, atol=0, rtol=0)


@pytest.mark.parametrize("way", ["older", "newer"])
def test_tf32_is_off_inside_and_as_it_was_afterwards(way):
    backends, seen = (torch.backends.cuda.matmul, torch.backends.cudnn.conv), set()

    def lower_loss(x, y):
        seen.update(backend.fp32_precision for backend in backends)
        return (y - x).square().sum()

    with all_digits(torch.device("cpu")):  # which undoes this test's own settings
        torch.backends.cudnn.allow_tf32 = True
        if way == "older":
            torch.set_float32_matmul_precision("high")
        else:
            backends[0].fp32_precision = "tf32"
        bl.hypergradient(torch.dot, lower_loss, torch.ones(2), torch.ones(2), bl.Projection(products="difference"))
        assert (seen, {backend.fp32_precision for backend in backends}) == ({"ieee"}, {"tf32"})
        assert way == "newer" or torch.get_float32_matmul_precision() == "high"
    assert (torch.get_float32_matmul_precision(), torch.backends.cudnn.allow_tf32) == ("highest", True)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
def test_in_tf32_the_step_outweighs_the_rounding_at_any_scale_of_the_loss(scale):
    inputs, held, x, y = torch.randn(64, 20), torch.randn(64, 20), torch.randn(64), torch.randn(20, 30) / 4

    def hypergradient(**settings):
        return bl.hypergradient(
            lambda x, y: (held @ y).tanh().square().mean(),
            lambda x, y: scale * (x.sigmoid() * ((inputs @ y).tanh() - 0.5).square().mean(1)).mean(),
            *(x, y, bl.Projection(mu=0.01 * scale, lipschitz=1e9, max_cross_norm=1e9, rank=2, probes=0, **settings)),
        )

    wanted = hypergradient()
    with all_digits(torch.device("cpu")), TenBitMantissas():
        assert torch.equal(hypergradient(products="difference", tf32=True), hypergradient(products="difference"))
        torch.set_float32_matmul_precision("high")
        assert 1e-4 < relative_error(hypergradient(products="difference", tf32=True), wanted) < 0.02
        report = bl.check(
            Reweighted(bl.AdaVSPAG(projection=bl.Projection(products="difference", tf32=True))), NoisyData()
        )
    assert 0.01 < float(re.search(r"products in TF32 on cpu are (.*)% off", report)[1]) < 20


@pytest.mark.parametrize("central", [None, False])
def test_one_hypergradient_with_random_masks(central, float64):
    x, y, batch = torch.randn(4), torch.randn(5), [torch.randn(30, 5)]
    projection = bl.Projection(0.3, rank=None, products="difference", central=central, radius=1e-7)
    torch.manual_seed(1)
    masked = [F.dropout(batch[0])]
    wanted = references.dense_hypergradient(lambda *p: f(*p, batch), lambda *p: g(*p, masked), x, y, projection)
    torch.manual_seed(1)
    found = bl.hypergradient(lambda *p: f(*p, batch), lambda *p: g(*p, [F.dropout(batch[0])]), x, y, projection)
    assert relative_error(found, wanted) < 1e-5


class Once(torch.autograd.Function):
    """tanh, without a second derivative."""

    @staticmethod
    def forward(context, inputs):
        context.save_for_backward(outputs := inputs.tanh())
        return outputs

    @staticmethod
    @once_differentiable
    def backward(context, gradient):
        return gradient * (1 - context.saved_tensors[0] ** 2)


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.last, self.trick = nn.Sequential(nn.Linear(6, 5), nn.BatchNorm1d(5)), nn.Linear(5, 3), None

    def forward(self, inputs):
        hidden = (
            checkpoint(self.first, inputs, use_reentrant=False) if self.trick == "recompute" else self.first(inputs)
        )
        return self.last(Once.apply(hidden) if self.trick == "once" else hidden.tanh())


@pytest.mark.parametrize(
    ("method", "trick"),
    [(None, None), (None, "once"), (None, "recompute"), (bl.LogisticHead, None), (bl.IMAML, None), (bl.IMAML, "once")],
)
@pytest.mark.slow
def test_a_run_follows_the_exact_one(method, trick, float64):
    network, moves = Network(), []
    for kind in ("exact", "difference"):
        torch.manual_seed(0)
        projection = bl.Projection(0.1, rank=5, products=kind)
        solver = bl.AdaVSPAG(large_batch=6, small_batch=4, period=3, projection=projection, mirror=bl.Euclidean())
        copied = copy.deepcopy(network)
        copied.trick = trick if kind == "difference" else None
        model = bl.EpisodicModule(copied, method(), solver) if method else Reweighted(solver, copied)
        start = copy.deepcopy(model.state_dict())
        trainer(4, limit_val_batches=0).fit(model, datamodule=Blobs() if method else NoisyData())
        moves.append({name: value - start[name] for name, value in model.state_dict().items()})
    torch.testing.assert_close(*moves, rtol=1e-5, atol=1e-10)
    if method is not bl.LogisticHead:  # whose products have a closed form
        assert any((moves[0][name] != moves[1][name]).any() for name in start)


@pytest.mark.slow
def test_a_compiled_network(float64):
    start = Reweighted(bl.AdaVSPAG(projection=bl.Projection(0.1, rank=3, products="difference")), Attention())
    models = [copy.deepcopy(start) for _ in range(2)]
    models[1].lower.compile(backend="aot_eager", dynamic=False)
    for model in models:
        trainer(1, limit_val_batches=0).fit(model, datamodule=NoisyData())
    torch.testing.assert_close(*map(flat_parameters, models))


@pytest.mark.parametrize("settings", [{"products": "finite"}, {"radius": 0}, {"central": "yes"}])
def test_a_bad_setting_is_named(settings):
    with pytest.raises(bl.BilevelError, match=f"`{next(iter(settings))}` is"):
        bl.Projection(**settings)


def test_a_lower_loss_that_ignores_y_is_named():
    model = Reweighted(bl.AdaPAG(projection=bl.Projection(products="difference")))
    model.lower_loss = lambda batch: model.upper[0].sum()
    with pytest.raises(bl.BilevelError, match="does not depend on the lower"):
        trainer().fit(model, datamodule=NoisyData())
