"""Labels and shapes as users have them."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support.problems import Backbone, blobs, trainer
from support.steps import METHODS, built, moves
from torch import nn

import bilevel_lightning as bl

KINDS = [kind for kind in METHODS if kind != "shared"]


def renamed(*labels, dtype=torch.long):
    return lambda inputs, targets: (inputs, torch.tensor(labels, dtype=dtype)[targets])


def padded(inputs, targets):
    return torch.cat([torch.full_like(inputs[:2], 9), inputs]), F.pad(targets + 1, (2, 0), value=-100)


FORMS = {
    "from 1": renamed(1, 2, 3),
    "gaps": renamed(3, 70, 10**12),
    "negative": renamed(-7, -1, 1, dtype=torch.int8),
    "column": lambda inputs, targets: (inputs, targets[:, None]),
    "padded": padded,
}


@pytest.mark.parametrize("kind", KINDS)
def test_any_integer_labels_train_and_score_like_those_from_0(kind):
    def outcome(form):
        def sampler(rng):
            episode = blobs(rng)
            return bl.Episode(*form(*episode[:2]), *form(*episode[2:]))

        torch.manual_seed(0)
        model, data = built(kind, Backbone(), large_batch=2)[0], bl.EpisodicData(sampler, test=sampler, test_episodes=3)
        return moves(model, data), trainer().test(model, data, verbose=False)

    wanted = outcome(lambda *parts: parts)
    for name, form in FORMS.items():
        torch.testing.assert_close(outcome(form), wanted, atol=0, rtol=0, msg=f"{name}: {{}}".format)


def test_a_column_of_the_scores_is_a_label():
    support, targets, query, _ = blobs(np.random.default_rng(0))
    model = bl.EpisodicModule(Backbone(), bl.ProtoNet())
    wanted, found = (model(support, labels, query) for labels in (targets, 2 * targets + 1))
    assert torch.equal(found[:, 1::2], wanted)
    assert found[:, ::2].isneginf().all()
    assert torch.equal(model(*padded(support, targets - 5), query), wanted)


@pytest.mark.parametrize(("labels", "columns"), [((1, 2, 3), [0, 1, 2]), ((0, 2, 4), [0, 2, 4])])
def test_without_a_head_the_labels_name_the_outputs_or_count_them(labels, columns):
    support, targets, query, _ = blobs(np.random.default_rng(0))
    network = nn.Linear(6, columns[-1] + 1).double()
    found = bl.EpisodicModule(network, bl.MAML(lr=1e-12, head=False))(*renamed(*labels)(support, targets), query)
    torch.testing.assert_close(found[:, list(labels)], network(query)[:, columns])


def fit(model, *parts):
    trainer(2).fit(model, datamodule=bl.EpisodicData(*[lambda rng: bl.Episode(*parts)] * 2, val_episodes=2))
    return model


class Masks(bl.EpisodicModule):
    def lower_loss(self, outputs, targets):
        return F.cross_entropy(outputs.view(-1, 2, 4, 4), targets)

    upper_loss = lower_loss


MASKS = torch.arange(48.0).view(3, 1, 4, 4).sin(), torch.arange(48).view(3, 4, 4) % 2
INPUTS = torch.eye(2)


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (
            lambda m: fit(m, INPUTS, torch.tensor([0, 2]), INPUTS, torch.tensor([0, 1])),
            r"the label 1, .* only \[0, 2\]",
        ),
        (
            lambda m: fit(m, INPUTS, torch.tensor([0, 1]), INPUTS, torch.full((2,), -100)),
            "Every label .* queries is -100",
        ),
        (lambda m: fit(m, INPUTS, torch.tensor([0, 1]), INPUTS, torch.zeros(2)), "one integer label too"),
        (lambda _: fit(bl.EpisodicModule(nn.Flatten()), *MASKS, *MASKS), r"shape \(4, 4\).*`head=False`"),
        (lambda _: fit(Masks(nn.Conv2d(1, 2, 1), bl.MAML()), *MASKS, *MASKS), r"shape \(4, 4\).*`head=False`"),
        (
            lambda m: fit(m, INPUTS[:, None], torch.arange(2), torch.ones(2, 3, 2), torch.arange(2)),
            "pad both to one length",
        ),
    ],
)
def test_what_cannot_be_learnt_is_named(action, words):
    with pytest.raises(bl.BilevelError, match=words):
        action(bl.EpisodicModule(nn.Linear(2, 3)))


def test_masks_train_without_a_head():
    network = nn.Conv2d(1, 2, 3, padding=1)
    model = fit(Masks(network, bl.MAML(steps=1, lr=1e-9, head=False)), *MASKS, *MASKS)
    assert model.run_record.results["val/upper_loss"] == pytest.approx(
        F.cross_entropy(network(MASKS[0]), MASKS[1]).item()
    )
    assert "val/accuracy" not in model.run_record.results


class Pooled(nn.Embedding):
    def forward(self, tokens):
        return super().forward(tokens).sum(1)


@pytest.mark.parametrize("kind", KINDS)
def test_support_and_queries_of_different_lengths_train_like_padded_ones(kind):
    support, query, labels, found = torch.randint(1, 9, (3, 4)), torch.randint(1, 9, (3, 7)), torch.arange(3), []
    for inputs in (support, F.pad(support, (0, 3))):
        torch.manual_seed(0)
        data = bl.EpisodicData(lambda rng, inputs=inputs: bl.Episode(inputs, labels, query, labels))
        found.append(moves(built(kind, Pooled(9, 5, padding_idx=0))[0], data))
    torch.testing.assert_close(*found, atol=1e-12, rtol=0)
