"""MAML's variants, inputs that are not one tensor, and `adapt`."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support import references
from support.problems import Backbone, Blobs, Named, blobs, named_blobs, trainer
from support.references import flat_parameters
from torch import nn

import bilevel_lightning as bl
from bilevel_tasks import Conv4

pytestmark = pytest.mark.usefixtures("float64")
EPISODES = [blobs(np.random.default_rng(seed)) for seed in range(2)]


def network():
    return nn.Sequential(nn.Linear(6, 4), nn.Tanh(), nn.Linear(4, 3))


def step(backbone, method, episodes=EPISODES, **projection):
    """Returns the initial parameters, and the mean hypergradient in the backbone and then in the learnt step sizes."""
    sizes = {"large_batch": len(episodes), "period": 1, "micro_batch": len(episodes)}
    solver = bl.AdaVSPAG(upper_lr=1.0, mirror=bl.Euclidean(), projection=bl.Projection(**projection), **sizes)
    model, queue = bl.EpisodicModule(backbone, method, solver), list(episodes)
    before = flat_parameters(model)
    trainer().fit(model, datamodule=bl.EpisodicData(lambda _: queue.pop()))
    return before, before - flat_parameters(model)


def doubled(episode):
    return episode._replace(support_inputs=episode[0].double(), query_inputs=episode[2].double())


@pytest.mark.parametrize("layers", [None, ["2"], ["*.bias"]])
@pytest.mark.parametrize("learn_lr", [False, True])
@pytest.mark.parametrize("first_order", [False, True])
def test_mamls_variants_against_torch_func(first_order, learn_lr, layers):
    backbone = network()
    call, _ = references.as_function(backbone)
    sizes = [(name, weight.numel()) for name, weight in backbone.named_parameters()]
    chosen = {None: "", "2": "2.", "*.bias": "bias"}[layers and layers[0]]
    adapted = torch.tensor([chosen in name for name, size in sizes for _ in range(size)])

    def loss(x):
        total, lrs = (
            0,
            torch.zeros(len(adapted)).masked_scatter(adapted, x[len(adapted) :]) if learn_lr else 0.3 * adapted,
        )
        for support, targets, query, wanted in map(doubled, EPISODES):
            weights = x[: len(adapted)]
            for _ in range(2):
                slope = torch.func.grad(lambda w, s=support, t=targets: F.cross_entropy(call(w, s), t))(weights)
                weights = weights - lrs * (slope.detach() if first_order else slope)
            total = total + F.cross_entropy(call(weights, query), wanted) / len(EPISODES)
        return total

    method = bl.MAML(2, 0.3, head=False, first_order=first_order, learn_lr=learn_lr, layers=layers)
    start, found = step(backbone, method)
    assert len(start) == len(adapted) + learn_lr * adapted.sum()
    torch.testing.assert_close(found, torch.func.grad(loss)(start), atol=1e-12, rtol=0)
    assert found[:24].abs().min() > 0, "a layer that does not adapt is meta-learnt"


def test_imaml_with_named_layers_against_finite_differences():
    backbone = network()
    call, _ = references.as_function(backbone)
    support, targets, query, wanted = doubled(EPISODES[0])

    def loss(x):
        def lower(y):
            return F.cross_entropy(call(torch.cat([x[:28], y]), support), targets) + (y - x[28:]).square().sum()

        y = x[28:]
        for _ in range(6):
            y = y - torch.linalg.solve(torch.func.hessian(lower)(y), torch.func.grad(lower)(y))
        return F.cross_entropy(call(torch.cat([x[:28], y]), query), wanted)

    start, found = step(backbone, bl.IMAML(60, 0.5, 2.0, head=False, layers=["2"]), EPISODES[:1] * 2, rank=None)
    for direction in torch.randn(3, len(start)):
        slope = (loss(start + 1e-5 * direction) - loss(start - 1e-5 * direction)) / 2e-5
        assert float(found @ direction) == pytest.approx(float(slope), abs=1e-7)


def test_a_layer_that_is_not_there_is_named():
    with pytest.raises(bl.BilevelError, match=r"'head' in `layers` names no parameter.*0\.weight"):
        bl.EpisodicModule(network(), bl.MAML(layers=["head"]))


def test_learnt_step_sizes_come_back_from_a_checkpoint():
    model, run = bl.EpisodicModule(network(), bl.MAML(learn_lr=True, layers=["0"])), trainer(2)
    run.fit(model, datamodule=Blobs())
    run.save_checkpoint("a.ckpt")
    loaded = bl.EpisodicModule.load_from_checkpoint("a.ckpt", backbone=network())
    assert loaded.method.lrs["head"] == model.method.lrs["head"] != 0.2
    torch.testing.assert_close(loaded(*EPISODES[0][:3]), model(*EPISODES[0][:3]), atol=0, rtol=0)


class Whole(Named):
    def forward(self, pair):
        return super().forward(*pair)


def as_tuples(rng):
    return bl.Episode(*(tuple(part.values()) if isinstance(part, dict) else part for part in named_blobs(rng)))


@pytest.mark.parametrize("method", [bl.LogisticHead, bl.MAML, bl.IMAML])
@pytest.mark.parametrize(("kind", "sampler"), [(Named, named_blobs), (Named, as_tuples), (Whole, as_tuples)])
def test_dicts_and_tuples_train_as_the_one_tensor_does(kind, sampler, method):
    def fitted(kind, sampler):
        torch.manual_seed(0)
        model = bl.EpisodicModule(kind(), method(), bl.AdaVSPAG(large_batch=2, period=1, micro_batch=2))
        trainer(2).fit(model, datamodule=bl.EpisodicData(sampler, sampler, val_episodes=2))
        return flat_parameters(model), model.run_record.results["val/upper_loss"]

    torch.testing.assert_close(fitted(kind, sampler), fitted(Backbone, blobs), atol=1e-10, rtol=0)


def texts(rng):
    tokens, targets = torch.randint(1, 20, (6, 5)), torch.arange(2).repeat(3)
    mask = (torch.arange(5) < torch.randint(2, 5, (6, 1))).long()
    inputs = [
        {"input_ids": tokens[rows, :end], "attention_mask": mask[rows, :end]}
        for rows, end in ((slice(2), 5), (slice(2, 6), 4))
    ]
    return bl.Episode(inputs[0], targets[:2], inputs[1], targets[2:])


@pytest.mark.parametrize("pooled", [False, True])
def test_a_hugging_face_encoder(pooled):
    transformers = pytest.importorskip("transformers")
    config = transformers.BertConfig(
        vocab_size=20, hidden_size=8, num_hidden_layers=1, num_attention_heads=2, intermediate_size=8
    )
    backbone = transformers.BertModel(config, add_pooling_layer=pooled)
    model = bl.EpisodicModule(
        backbone, bl.ProtoNet(1.0, False, False), bl.AdaVSPAG(large_batch=2, period=1, micro_batch=2)
    )
    trainer(1).fit(model, datamodule=bl.EpisodicData(texts))
    support, targets, query, _ = texts(None)

    def features(inputs):
        rows = [backbone.eval()(ids[None, : mask.sum()]) for ids, mask in zip(*inputs.values(), strict=True)]
        return torch.cat([row.pooler_output if pooled else row.last_hidden_state.mean(1) for row in rows])

    wanted = (-torch.cdist(features(query), features(support)).square()).log_softmax(1)
    torch.testing.assert_close(model(transformers.BatchEncoding(support), targets, query).log_softmax(1), wanted)
    exported = torch.export.export(model.adapt(support, targets), (query,))
    torch.testing.assert_close(exported.module()(query).log_softmax(1), wanted)


ADAPTING = [
    lambda: bl.LogisticHead(bias=True),
    bl.RidgeHead,
    bl.ProtoNet,
    lambda: bl.ANIL(normalize=False),
    lambda: bl.MAML(learn_lr=True, layers=["blocks.12"]),
    bl.IMAML,
    lambda: bl.MAML(head=False),
]


@pytest.mark.parametrize("method", ADAPTING)
def test_adapt_gives_a_module_of_its_own_that_exports(method):
    model = bl.EpisodicModule(Conv4(width=4), method())
    support, targets, query = torch.rand(6, 1, 16, 16), torch.tensor([0, 3, 1]).repeat(2), torch.rand(7, 1, 16, 16)
    wanted, adapted = model(support, targets, query), model.adapt(support, targets)
    assert wanted.shape == (7, 4)
    assert model.training
    for weight in model.parameters():
        weight.data.zero_()
    program = torch.export.export(adapted, (query[:2],), dynamic_shapes=({0: torch.export.Dim.AUTO},))
    torch.testing.assert_close(program.module()(query), wanted)


def test_adapt_refuses_where_it_would_predict_otherwise():
    class Doubled(bl.ProtoNet):
        def predict(self, problem):
            return 2 * super().predict(problem)

    with pytest.raises(bl.BilevelError, match="Doubled has a `predict` of its own"):
        bl.EpisodicModule(Backbone(), Doubled()).adapt(*EPISODES[0][:2])
    with pytest.raises(bl.BilevelError, match="transductive"):
        bl.EpisodicModule(Backbone(), transductive=True).adapt(*EPISODES[0][:2])
