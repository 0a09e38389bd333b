"""Backbones with any output shape, with layers that mix a batch, and with layers that change in `eval()`."""

import lightning
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support.problems import Backbone, Blobs, blobs, trainer
from support.references import as_function, flat_parameters, relative_error
from torch import nn

import bilevel_lightning as bl


def plain_step():
    return bl.AdaVSPAG(upper_lr=1.0, large_batch=1, period=1, mirror=bl.Euclidean())


def tokens_loss(outputs, targets):
    return F.cross_entropy(outputs.transpose(1, 2), targets)


SHAPES = {
    "flat targets": (lambda: nn.Linear(6, 1), lambda: torch.randn(4), lambda o, t: F.huber_loss(o, t), True),
    "one logit": (
        lambda: nn.Linear(6, 1),
        lambda: torch.tensor([0, 1, 1, 0]),
        lambda o, t: F.binary_cross_entropy_with_logits(o, t.to(o)),
        True,
    ),
    "tokens": (
        lambda: nn.Sequential(nn.Linear(6, 10), nn.Unflatten(1, (2, 5))),
        lambda: torch.randint(5, (4, 2)),
        tokens_loss,
        False,
    ),
    "one class": (lambda: nn.Linear(6, 7), lambda: torch.full((4,), 5), F.cross_entropy, False),
}


@pytest.mark.parametrize("written", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_without_a_head_no_shape_is_imposed(shape, written, float64):
    make, targets, loss, squeezed = SHAPES[shape]
    network, episode = make(), bl.Episode(torch.randn(4, 6), targets(), torch.randn(4, 6), targets())
    call, start = as_function(network)

    class Own(bl.EpisodicModule):
        lower_loss = upper_loss = staticmethod(loss)

    model = (Own if written else bl.EpisodicModule)(network, bl.MAML(1, 0.3, head=False), plain_step())
    trainer().fit(model, datamodule=bl.EpisodicData(lambda _: episode, lambda _: episode, val_episodes=1))
    formula = F.mse_loss if shape == "flat targets" and not written else loss

    def fit(weights, inputs, wanted):
        return formula(call(weights, inputs).squeeze(1) if squeezed else call(weights, inputs), wanted)

    wanted = torch.func.grad(lambda at: fit(at - 0.3 * torch.func.grad(fit)(at, *episode[:2]), *episode[2:]))(start)
    assert relative_error(start - flat_parameters(network), wanted) < 1e-10


class Centred(nn.Linear):
    """A layer whose samples influence each other, although it is no batch norm."""

    def forward(self, inputs):
        return super().forward(inputs - inputs.mean(0))


@pytest.mark.parametrize("method", [bl.LogisticHead, bl.MAML])
@pytest.mark.parametrize("network", [lambda: Centred(6, 4), lambda: nn.BatchNorm1d(6, track_running_stats=False)])
def test_queries_stay_apart_whatever_mixes_them(network, method, float64):
    model, (support, targets, query, _) = bl.EpisodicModule(network(), method()), blobs(np.random.default_rng(0))
    scores = model(support, targets, query)
    torch.testing.assert_close(model(support, targets, torch.cat([query[:1], 9 + query[1:]]))[0], scores[0])
    torch.testing.assert_close(model.adapt(support, targets)(query), scores)


class Merging(nn.Linear):
    """A layer that merges its update into its frozen weight in evaluation mode, as some LoRA layers do."""

    def __init__(self):
        super().__init__(6, 3)
        self.requires_grad_(False)
        self.update, self.merged = nn.Parameter(torch.randn(3, 6) / 4), False

    def train(self, mode=True):
        if self.merged == mode:
            self.weight.data += (-1 if mode else 1) * self.update.data
            self.merged = not mode
        return super().train(mode)

    def forward(self, inputs):
        return super().forward(inputs) + (0 if self.merged else inputs @ self.update.T)


class NeverMerging(Merging):
    train = nn.Module.train


@pytest.mark.parametrize(
    "method", [bl.MAML, *(pytest.param(kind, marks=pytest.mark.slow) for kind in (bl.ProtoNet, bl.IMAML))]
)
def test_a_layer_that_merges_in_eval_trains_scores_and_saves_as_one_that_does_not(method, float64):
    def outcome(kind):
        torch.manual_seed(0)
        model, run = (
            bl.EpisodicModule(kind(), method()),
            trainer(4, val_check_interval=2, default_root_dir=kind.__name__),
        )
        results = bl.Run("val/upper_loss").fit(run, model, Blobs())
        scores = model(*blobs(np.random.default_rng(0))[:3])
        return results["test/upper_loss"], scores, bl.read_checkpoint(f"{kind.__name__}/last.ckpt")["state_dict"]

    torch.testing.assert_close(outcome(Merging), outcome(NeverMerging))


def test_meta_sgd_follows_what_is_unfrozen_and_resumes(float64):
    class Thaw(lightning.Callback):
        def on_train_batch_start(self, trainer, module, *_):
            if trainer.global_step == 1:
                module.backbone[0].requires_grad_()

    def fitted(steps, **resume):
        torch.manual_seed(0)
        network = Backbone()
        network[0].requires_grad_(False)
        model, run = bl.EpisodicModule(network, bl.MAML(learn_lr=True)), trainer(steps, callbacks=[Thaw()])
        assert "backbone/0/weight" not in model.method.lrs
        run.fit(model, datamodule=Blobs(), **resume)
        run.save_checkpoint(f"{steps}.ckpt")
        return model.state_dict()

    whole, _ = fitted(4), fitted(2)
    assert whole["method.lrs.backbone/0/weight"].std() > 0
    torch.testing.assert_close(fitted(4, ckpt_path="2.ckpt"), whole)


def test_a_fixed_setting_that_is_given_wins_over_the_stored_one():
    def loaded(method):
        method.load_state_dict(bl.LogisticHead(penalty=0.5, scale=3.0).state_dict())
        return [round(float(value.detach().exp()), 4) for value in (method.log_penalty, method.log_scale)]

    assert loaded(bl.LogisticHead(0.1, 9.0, learn_scale=False)) == [0.1, 9.0]
    assert loaded(bl.LogisticHead(0.1, 9.0, learn_penalty=True)) == [0.5, 3.0]
    assert loaded(bl.LogisticHead(learn_scale=False)) == [0.5, 3.0]
