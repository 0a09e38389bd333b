"""Methods of one's own: their gradients, seeds, buffers and checkpoints, and the declaration of transduction."""

import io

import lightning
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support.commands import results, tiny
from support.own_methods import Centred, Confident, Incomplete, Layered, Nearest, Smoothed
from support.problems import Backbone, Blobs, blobs, trainer
from support.references import flat_parameters, relative_error
from torch import nn

import bilevel_lightning as bl
from bilevel_lightning.episodic.methods.base import MethodResult
from bilevel_tasks import Regression, Sinusoids

pytestmark = pytest.mark.usefixtures("float64")


def episode(**sizes):
    return blobs(np.random.default_rng(0), **sizes)


def with_layer(base, layer):
    """Returns a subclass of a bundled method that passes its features through a layer of its own."""

    class Own(base):
        def __init__(self):
            super().__init__()
            self.layer = layer()

        def prepared(self, features):
            return super().prepared(self.layer(features.flatten(0, -2)).view_as(features))

    return Own


def noisy():
    return nn.Sequential(nn.Linear(5, 5, bias=False), nn.BatchNorm1d(5), nn.Dropout(0.3))


class Direct(bl.Method):
    def predict(self, problem):
        return F.dropout(problem.network.each(problem.stack.query_inputs, problem.seeds), 0.3, self.training)[..., :3]

    def differentiate(self, problem):
        loss = problem.upper_loss(outputs := self.predict(problem), problem.query_targets)
        return MethodResult(loss, outputs, loss, loss)


class Logging(bl.EpisodicModule):
    def upper_loss(self, outputs, targets):
        self.log("mine", loss := F.cross_entropy(outputs, targets))
        return loss


RANDOM = {
    "features": Layered,
    "head": lambda: Smoothed(0.3),
    "direct": Direct,
    **{base.__name__: with_layer(base, noisy) for base in (bl.ProtoNet, bl.LogisticHead, bl.ANIL, bl.MAML)},
}


@pytest.mark.parametrize("name", RANDOM)
def test_dropout_and_batch_norm_in_a_method_do_not_depend_on_the_micro_batch(name):
    def trained(micro_batch):
        torch.manual_seed(0)
        solver = bl.AdaVSPAG(large_batch=3, small_batch=2, period=2, micro_batch=micro_batch, mirror=bl.Euclidean())
        model = Logging(Backbone(), RANDOM[name](), solver)
        trainer(2, log_every_n_steps=1).fit(model, datamodule=bl.EpisodicData(blobs))
        return model.state_dict(), model.run_record.results["mine"]

    together, alone = trained(3), trained(1)
    torch.testing.assert_close(together, alone, atol=1e-8, rtol=0)
    assert all(value.any() for key, value in alone[0].items() if "running_mean" in key)


def test_the_episodes_still_share_the_backbones_pass():
    model, calls = bl.EpisodicModule(Backbone(), Nearest(), bl.AdaVSPAG(large_batch=4, period=1, micro_batch=4)), []
    model.backbone.register_forward_hook(lambda layer, *_: calls.append(layer.training))
    trainer().fit(model, datamodule=bl.EpisodicData(blobs))
    assert sum(calls) == 1


def solved_by_newton(loss, start):
    for _ in range(12):
        start = start - torch.linalg.solve(torch.func.hessian(loss)(start), torch.func.grad(loss)(start))
    assert torch.func.grad(loss)(start).norm() < 1e-12
    return start


@pytest.mark.parametrize("products", ["exact", "difference"])
@pytest.mark.parametrize("kind", [Smoothed, Confident])
@pytest.mark.slow
def test_a_heads_hypergradient_against_unrolled_newton_steps(kind, products):
    support, labels, query, wanted = drawn = episode()

    def upper_loss(x):
        weight, (temperature, scale) = x[:18].view(3, 6), x[18:].exp()
        known, unknown = (F.pad(inputs @ weight.T, (0, 1), value=1) for inputs in (support, query))

        def lower_loss(y):
            log_fit, log_guess = (z @ y.view(4, 3) for z in (temperature * known, scale * unknown))
            log_fit, log_guess = log_fit.log_softmax(1), log_guess.log_softmax(1)
            fit = -0.9 * (F.one_hot(labels) * log_fit).sum(1).mean() - 0.1 * log_fit.mean()
            return fit + y @ y / 2 - 0.3 * kind.transductive * (log_guess.exp() * log_guess).sum(1).mean()

        return F.cross_entropy(scale * unknown @ solved_by_newton(lower_loss, torch.zeros(12)).view(4, 3), wanted)

    projection = bl.Projection(rank=None, products=products)
    solver = bl.AdaVSPAG(upper_lr=1.0, mirror=bl.Euclidean(), large_batch=2, period=1, projection=projection)
    model = bl.EpisodicModule(nn.Linear(6, 3, bias=False), kind(), solver)
    start = flat_parameters(model)
    trainer().fit(model, datamodule=bl.EpisodicData(lambda _: drawn))
    assert relative_error(start - flat_parameters(model), torch.func.grad(upper_loss)(start)) < 1e-5


def test_a_subclass_of_a_bundled_head_is_solved_with_its_own_loss():
    class Stiffer(bl.LogisticHead):
        def lower_loss(self, head, support, labels):
            return super().lower_loss(head, support, labels) + head.square().sum() / 3  # a penalty of 2 more

    backbone, drawn = Backbone(), episode()[:3]
    found, wanted = (bl.EpisodicModule(backbone, own)(*drawn) for own in (Stiffer(), bl.LogisticHead(4.0)))
    torch.testing.assert_close(found, wanted)


def test_the_auxiliary_loss_counts_in_training_alone():
    class Shrunk(Nearest):
        def __init__(self):
            super().__init__()
            self.value = nn.Parameter(torch.ones(()))

        def auxiliary_loss(self, support, targets, query, query_targets):
            return 100 + self.value * query_targets.sum() / 24

    solver = bl.AdaVSPAG(upper_lr=1.0, mirror=bl.Euclidean(), large_batch=2, period=1)
    model = bl.EpisodicModule(nn.Identity(), Shrunk(), solver)
    trainer(log_every_n_steps=1).fit(model, datamodule=Blobs())
    assert model.method.value.item() == pytest.approx(0.75)
    assert model.run_record.results["val/upper_loss"] < 50 < model.run_record.results["train/upper_loss"]


def test_built_layers_follow_the_seed_and_come_back_from_a_checkpoint():
    def fitted(seed, steps, start=None):
        torch.manual_seed(0)
        model, run = bl.EpisodicModule(Backbone(), Layered(), bl.AdaVSPAG(large_batch=2)), trainer(steps)
        torch.manual_seed(seed)
        run.fit(model, datamodule=bl.EpisodicData(blobs, seed=0), ckpt_path=start)
        run.save_checkpoint(f"{steps}.ckpt")
        return model

    first, whole = fitted(0, 1), fitted(0, 2)
    assert not torch.equal(first.method.layers[0].weight, whole.method.layers[0].weight)
    torch.testing.assert_close(fitted(1, 2, "1.ckpt").state_dict(), whole.state_dict(), atol=0, rtol=0)
    loaded = bl.EpisodicModule.load_from_checkpoint("2.ckpt", backbone=Backbone())
    drawn = episode()[:3]
    torch.testing.assert_close(loaded(*drawn), whole(*drawn), atol=0, rtol=0)
    assert (fitted(1, 1).method.layers[0].weight - first.method.layers[0].weight).abs().max() > 0.1
    loaded.backbone = nn.Identity()
    with pytest.raises(bl.BilevelError, match="built for 5 features, and now meets 6"):
        loaded(*drawn)


class Declared(Centred):
    transductive = True


class Neighbours(Nearest):
    def logits(self, support, targets, query):
        nearest = torch.cdist(query, query).fill_diagonal_(torch.inf).argmin(1)
        return super().logits(support, targets, query + 0.1 * query[nearest])


class Balanced(Nearest):
    def logits(self, support, targets, query):
        scores = super().logits(support, targets, query)
        return (scores >= scores.topk(len(query) // 3, 0).values[-1]).to(scores)


class Masked(Centred):
    def logits(self, support, targets, query):
        return super().logits(support, targets, query).index_fill(1, torch.tensor([0]), -1e12)


class Undeclared(Confident):
    transductive = False


def centring(base):
    return with_layer(base, lambda: nn.BatchNorm1d(5, track_running_stats=False))


@pytest.mark.parametrize(
    "kind", [Centred, Neighbours, Balanced, Masked, Undeclared, *map(centring, (bl.ProtoNet, bl.LogisticHead, bl.MAML))]
)
def test_an_undeclared_use_of_other_queries_is_refused_everywhere(kind):
    model, (support, labels, query, _) = bl.EpisodicModule(Backbone(), kind()), episode(queries=4)
    before = flat_parameters(model)
    for use in (
        lambda: trainer().fit(model, datamodule=bl.EpisodicData(blobs)),
        lambda: trainer().test(model, Blobs(), verbose=False),
        lambda: model(support, labels, query),
        lambda: model.adapt(support, labels),
    ):
        with pytest.raises(bl.BilevelError, match=r"Set `transductive = True`|no `adaptation`"):
            use()
    assert torch.equal(flat_parameters(model), before)


def test_a_dependence_that_only_training_brings_is_found():
    class Gated(Nearest):
        def __init__(self):
            super().__init__()
            self.gate = nn.Parameter(torch.zeros(()))

        def logits(self, support, targets, query):
            return super().logits(support, targets, query - self.gate * query.mean(0))

    model = bl.EpisodicModule(Backbone(), Gated(), bl.AdaVSPAG(upper_lr=0.1, large_batch=2))
    trainer().fit(model, datamodule=bl.EpisodicData(blobs))
    with pytest.raises(bl.BilevelError, match="transductive"):
        trainer().test(model, Blobs(), verbose=False)


class Sampled(Nearest):
    """It is random in evaluation too, changes its arguments, and shifts all scores alike."""

    def logits(self, support, targets, query):
        scores = super().logits(support.mul_(2), targets, F.dropout(query, 0.3))
        return scores - scores.max()


@pytest.mark.parametrize(
    ("kind", "flag", "mark"),
    [(Layered, False, 0), (Sampled, False, 0), (Declared, False, 1), (Confident, False, 1), (Centred, True, 1)],
)
def test_a_score_is_marked_if_it_may_have_used_other_queries(kind, flag, mark):
    model = bl.EpisodicModule(Backbone(), kind(), transductive=flag)
    (scores,) = trainer().test(model, bl.EpisodicData(test=blobs, test_episodes=3), verbose=False)
    assert scores["test/transductive"] == model.is_transductive == mark


@pytest.mark.parametrize("kind", [Layered, Smoothed, Declared, *list(RANDOM.values())[3:6]])
def test_adapt_predicts_as_the_module_does_and_exports(kind):
    model, (support, labels, query, _) = bl.EpisodicModule(Backbone(), kind()), episode()
    adapted, wanted = model.adapt(support, 2 * labels), model(support, 2 * labels, query)
    for weight in model.parameters():
        weight.data.zero_()
    program = torch.export.export(adapted, (query[:2],), dynamic_shapes=({0: torch.export.Dim.AUTO},))
    torch.testing.assert_close(program.module()(query), wanted)


def test_an_adapted_method_can_be_pickled():
    model, (support, labels, query, _), file = bl.EpisodicModule(Backbone(), Layered()), episode(), io.BytesIO()
    torch.save(model.adapt(support, labels), file)
    loaded = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    torch.testing.assert_close(loaded(query), model(support, labels, query))


def test_a_method_without_parameters_regresses():
    class Kernel(bl.FeatureMethod):
        def logits(self, support, targets, query):
            return (-100 * torch.cdist(query, support)).softmax(1) @ targets

    points, values = torch.arange(4.0)[:, None], torch.randn(4, 2).float()
    torch.testing.assert_close(
        bl.EpisodicModule(nn.Identity(), Kernel())(points, values, points.flip(0)), values.flip(0)
    )
    with pytest.warns(UserWarning, match="does not use the module's `lower_loss`"):
        trainer().test(Regression(nn.Linear(1, 2), Kernel()), Sinusoids(test_episodes=2), verbose=False)


def test_a_configs_group_for_the_method_suits_one_without_parameters():
    model = bl.EpisodicModule(Backbone(), Nearest(), bl.AdaVSPAG(large_batch=2, groups=[bl.Group("method.*", 500)]))
    before = flat_parameters(model)
    trainer().fit(model, datamodule=bl.EpisodicData(blobs))
    assert 0 < (flat_parameters(model) - before).abs().max() < 1


def test_an_incomplete_subclass_fails_when_it_is_built(refused):
    with pytest.raises(TypeError, match=r"abstract.*logits"):
        Incomplete()
    with pytest.raises(TypeError, match=r"abstract.*lower_loss"):
        type("Bare", (bl.HeadMethod,), {})()
    assert "is abstract" in refused(*tiny("episodic", "run", "--model.method=support.own_methods.Incomplete"))


def test_logits_of_another_shape_are_refused():
    class Transposed(Nearest):
        def logits(self, support, targets, query):
            return super().logits(support, targets, query).T

    with pytest.raises(bl.BilevelError, match=r"returned \(3, 6\). Return a tensor of the shape \(6, 3\)"):
        bl.EpisodicModule(Backbone(), Transposed())(*episode()[:3])


@pytest.mark.parametrize("name", ["Layered", "Confident"])
@pytest.mark.slow
def test_it_runs_from_its_class_path_and_passes_its_check(name, cli):
    method = f"--model.method=support.own_methods.{name}"
    cli(*tiny("episodic", "run", method, "--trainer.max_steps=2"))
    assert results("run")["test/transductive"] == (name == "Confident")
    model = bl.load_model(bl.read_checkpoint("run/best.ckpt"))
    (scores,) = lightning.Trainer(logger=False, precision="64-true").test(model, Blobs(), verbose=False)
    assert scores["test/upper_loss"] == pytest.approx(results("run")["test/upper_loss"])
    assert "WRONG" not in cli("check", *tiny("episodic", "run", method)[1:]).output
