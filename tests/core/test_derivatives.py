"""Layers whose derivatives autograd would get wrong: the right value, or a refusal whose remedy works."""

import copy
import warnings

import pytest
import torch
import torch.nn.functional as F
import transformers
from support.problems import NoisyData, Reweighted, trainer
from support.steps import METHODS, built, moves
from torch import nn
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

import bilevel_lightning as bl


class Checkpointed(nn.Module):
    def __init__(self):
        super().__init__()
        self.first = nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Dropout(0.2))
        self.second = nn.TransformerEncoderLayer(2, 1, 4, 0.0, "gelu", 0.1, batch_first=True)
        self.last, self.reentrant = nn.Linear(6, 3), None

    def run(self, function, inputs):
        return (
            function(inputs) if self.reentrant is None else checkpoint(function, inputs, use_reentrant=self.reentrant)
        )

    def forward(self, inputs):  # the inputs ask for no gradient, and the checkpoints are nested
        both = lambda inputs: self.second(self.run(self.first, inputs).view(-1, 3, 2))  # noqa: E731
        return self.last(self.run(both, inputs).flatten(1))


@pytest.mark.parametrize("reentrant", [False, True])
@pytest.mark.parametrize("kind", METHODS)
def test_activation_checkpoints_change_nothing(kind, reentrant):
    plain = Checkpointed()
    saving = copy.deepcopy(plain)
    saving.reentrant = reentrant
    torch.testing.assert_close(moves(*built(kind, saving)), moves(*built(kind, plain)), atol=1e-10, rtol=0)
    assert saving.first[1].num_batches_tracked == 1


class Bert(nn.Module):
    def __init__(self):
        super().__init__()
        sizes = {"hidden_size": 6, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 4}
        self.model = transformers.BertModel(transformers.BertConfig(vocab_size=2, initializer_range=0.3, **sizes))

    def forward(self, inputs):
        return self.model(input_ids=(inputs > 0).long()).pooler_output


@pytest.mark.parametrize("kind", ["shared", "logistic", "imaml", "maml"])
def test_hugging_faces_checkpoints_change_nothing(kind):
    plain = Bert()
    saving = copy.deepcopy(plain)
    saving.model.gradient_checkpointing_enable()
    torch.testing.assert_close(moves(*built(kind, saving)), moves(*built(kind, plain)), atol=1e-10, rtol=0)


class ByHand(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.bias, self.length, self.direction = (
            nn.Parameter(weight.detach().clone()) for weight in layer.parameters()
        )

    def forward(self, inputs):
        return F.linear(inputs, self.length * F.normalize(self.direction), self.bias)


@pytest.mark.parametrize("normed", [nn.utils.parametrizations.weight_norm, nn.utils.weight_norm])
@pytest.mark.parametrize("kind", ["shared", "imaml", "maml"])
def test_weight_norm_is_the_norm_written_out(kind, normed):
    with warnings.catch_warnings(action="ignore"):  # the older one is deprecated
        layer = normed(nn.Linear(6, 3))
    twin = ByHand(layer)
    torch.testing.assert_close(moves(*built(kind, layer)), moves(*built(kind, twin)), atol=1e-10, rtol=0)


class Once(torch.autograd.Function):
    @staticmethod
    def forward(context, inputs):
        context.save_for_backward(inputs)
        return inputs.tanh()

    @staticmethod
    @once_differentiable
    def backward(context, gradient):
        return gradient / context.saved_tensors[0].cosh() ** 2


class InNumPy(Once):
    @staticmethod
    def backward(context, gradient):
        return torch.from_numpy(gradient.detach().numpy() / context.saved_tensors[0].detach().cosh().numpy() ** 2)


class Twice(Once):
    @staticmethod
    def backward(context, gradient):
        return gradient / context.saved_tensors[0].cosh() ** 2


class Again(torch.autograd.Function):
    """Another library's reentrant checkpoint."""

    @staticmethod
    def forward(context, inputs, layer):
        context.inputs, context.layer = inputs.detach(), layer
        return layer(inputs)

    @staticmethod
    def backward(context, gradient):
        with torch.enable_grad():
            context.layer(context.inputs).backward(gradient)
        return None, None


class Odd(nn.Module):
    """A network that computes the same with and without its `trick`."""

    def __init__(self, trick=None):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.bag, self.last, self.trick = nn.Linear(6, 5), nn.Embedding(2, 5), nn.Linear(5, 3), trick
        self.unused = nn.Linear(1, 1)

    def forward(self, inputs):
        hidden = (
            Again.apply(inputs.clone().requires_grad_(), self.first) if self.trick == "Again" else self.first(inputs)
        )
        tokens = (inputs > 0).long()
        bag = F.embedding_bag(tokens, self.bag.weight) if self.trick == "embedding_bag" else self.bag(tokens).mean(1)
        functions = {"Once": Once.apply, "InNumPy": InNumPy.apply, "Twice": Twice.apply, "torch.compile": COMPILED}
        return self.last(functions.get(self.trick, torch.tanh)(hidden + bag))


COMPILED = torch.compile(lambda inputs: inputs.tanh(), backend="aot_eager", dynamic=True)


@pytest.mark.parametrize(
    ("trick", "kind"),
    [
        *(
            (trick, kind)
            for trick in ("Once", "InNumPy", "embedding_bag", "torch.compile")
            for kind in ("shared", "imaml", "maml")
        ),
        ("Again", "shared"),
        ("Again", "maml"),
    ],
)
@pytest.mark.slow
def test_a_missing_second_derivative_is_named_and_the_remedy_works(trick, kind):
    with pytest.raises(
        bl.BilevelError, match=f'`{trick}`.*no second derivative.*products="difference".*IMAML or LogisticHead'
    ):
        moves(*built(kind, Odd(trick)))
    remedy = "logistic" if kind == "maml" else kind
    found, wanted = moves(*built(remedy, Odd(trick), "difference")), moves(*built(remedy, Odd()))
    torch.testing.assert_close(found, wanted, atol=1e-7, rtol=0)


@pytest.mark.parametrize("kind", ["shared", "imaml", "maml"])
def test_a_custom_function_with_a_second_derivative_and_an_unused_layer_are_ordinary(kind):
    torch.testing.assert_close(moves(*built(kind, Odd("Twice"))), moves(*built(kind, Odd())), atol=1e-10, rtol=0)


def test_a_function_of_x_alone_needs_only_its_first_derivative():
    def learnt(squash):
        model, data = built("shared", Odd())
        sound = model.lower_loss
        model.lower_loss = lambda batch: squash(model.upper[0]).square().mean() * sound(batch)
        return moves(model, data)

    torch.testing.assert_close(learnt(Once.apply), learnt(torch.tanh), atol=1e-10, rtol=0)


def test_ctc_is_named_and_trains_by_differences():
    def learnt(products):
        model, data = built("shared", nn.Linear(2, 3), products, lower_lr=0.1)

        def upper_loss(batch):
            scores, labels = model.lower(batch["inputs"].view(-1, 3, 2)).log_softmax(-1), 1 + batch["about"][0] % 2
            return F.ctc_loss(scores.transpose(0, 1), labels[:, None], [3] * len(labels), [1] * len(labels))

        model.upper_loss, model.lower_loss = upper_loss, lambda batch: model.upper[0][0].exp() * upper_loss(batch)
        return moves(model, data)

    with pytest.raises(bl.BilevelError, match="`ctc_loss`, which has no second derivative"):
        learnt("exact")
    assert learnt("difference")[0][0] != 0


def test_imaml_names_another_librarys_checkpoint():
    with pytest.raises(bl.BilevelError, match=r"without the adapted weights\. Use `torch\.utils\.checkpoint`"):
        moves(*built("imaml", Odd("Again"), "difference"))


def test_losses_that_leave_no_hypergradient_are_named():
    model, data = built("shared", Odd())
    model.upper_loss = lambda batch: model.lower(batch["inputs"]).mean().detach()
    with pytest.raises(bl.BilevelError, match="upper loss depends on no variable"):
        moves(model, data)
    model.upper_loss = model.lower_loss = lambda batch: (
        model.upper[0][0].item() * model.lower(batch["inputs"]).square().mean()
    )
    with pytest.warns(UserWarning, match="Neither loss of the first step depends on the upper variables"):
        moves(model, data)


def test_attention_stays_fused_in_frozen_blocks_before_those_that_train():
    class Attending(nn.Linear):
        def forward(self, inputs):
            tokens = super().forward(inputs).view(-1, 1, 3, 2)
            return F.scaled_dot_product_attention(tokens, tokens, tokens).flatten(1)

    frozen, trained, frozen_later = (Attending(6, 6).requires_grad_(trains) for trains in (False, True, False))
    model = Reweighted(bl.Unrolled(lower_steps=1), nn.Sequential(frozen, trained, frozen_later, nn.Linear(6, 3)))
    with torch.profiler.profile() as profile:
        trainer(1, limit_val_batches=0).fit(model, datamodule=NoisyData())
    counts = {event.key.rpartition("product_")[2]: event.count for event in profile.key_averages()}
    # The upper loss's pass is fused throughout, and of each other pass the first block.
    assert counts["flash_attention_for_cpu"] == 3 + counts["attention_math"] / 2
