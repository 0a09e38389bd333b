"""FEAT, Matching Networks and SimpleShot against their formulas, written out in NumPy."""

import inspect
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.special import expit, log_softmax, softmax
from support.problems import blobs, trainer
from torch import nn

import bilevel_lightning as bl
from bilevel_tasks import FEAT, MatchingNet, SimpleShot, Sinusoids

pytestmark = pytest.mark.usefixtures("float64")
LABELS = np.array([0, 1, 2, 0, 0, 2])
SUPPORT, QUERY = np.random.default_rng(0).normal(size=(2, 6, 4))


def unit(rows):
    return rows / np.linalg.norm(rows, axis=1, keepdims=True)


def standardised(rows):
    return (rows - rows.mean(1, keepdims=True)) / np.sqrt(rows.var(1, keepdims=True) + 1e-5)


def means(rows, labels=LABELS):
    return np.stack([rows[labels == label].mean(0) for label in range(3)])


def with_random_weights(method):
    method.build_for(4)
    for weight in method.parameters():
        nn.init.normal_(weight, std=0.5)
    return method.eval(), {name: value.numpy() for name, value in method.state_dict().items()}


def assert_predicts(method, wanted):
    found = bl.EpisodicModule(nn.Identity(), method)(*map(torch.tensor, (SUPPORT, LABELS, QUERY)))
    np.testing.assert_allclose(found.log_softmax(1), log_softmax(wanted, 1), atol=1e-10)


def test_feat_and_its_contrastive_term():
    method, weights = with_random_weights(FEAT(contrast=0.3))
    scale = np.exp(weights["log_scale"])

    def adapted(rows):
        projected = rows @ weights["attention.in_proj_weight"].T + weights["attention.in_proj_bias"]
        asks, keys, values = np.split(projected, 3, 1)
        mixed = softmax(asks @ keys.T / 2, 1) @ values @ weights["attention.out_proj.weight"].T
        return (
            standardised(rows + mixed + weights["attention.out_proj.bias"]) * weights["norm.weight"]
            + weights["norm.bias"]
        )

    assert_predicts(method, scale * unit(standardised(QUERY)) @ unit(adapted(means(standardised(SUPPORT)))).T)
    rows, labels = np.concatenate([SUPPORT, QUERY]), np.tile(LABELS, 2)
    classes = [adapted(rows[labels == label]) for label in range(3)]
    centres = unit(np.stack([members.mean(0) for members in classes]))
    losses = [-log_softmax(scale * unit(members) @ centres.T, 1)[:, label] for label, members in enumerate(classes)]
    found = method.auxiliary_loss(*map(torch.tensor, (SUPPORT, np.eye(3)[LABELS], QUERY, np.eye(3)[LABELS])))
    assert found.item() == pytest.approx(0.3 * np.concatenate(losses).mean())


@pytest.mark.parametrize("steps", [0, 2])
def test_matching_networks(steps):
    method, weights = with_random_weights(MatchingNet(context_steps=steps))

    def cell(name, inputs, hidden, memory):
        parts = [rows @ weights[name.format(f"weight_{kind}")].T for kind, rows in (("ih", inputs), ("hh", hidden))]
        gates = sum(parts) + weights[name.format("bias_ih")] + weights[name.format("bias_hh")]
        keep_new, keep_old, new, show = np.split(gates, 4, -1)
        memory = expit(keep_old) * memory + expit(keep_new) * np.tanh(new)
        return expit(show) * np.tanh(memory), memory

    support, query, memory = SUPPORT.copy(), QUERY, 0
    for name, order in (("encoder.{}_l0", range(6)), ("encoder.{}_l0_reverse", range(5, -1, -1))) if steps else ():
        state = np.zeros(4), 0
        for row in order:
            state = cell(name, SUPPORT[row], *state)
            support[row] += state[0]
    for _ in range(steps):
        hidden, memory = cell("reader.{}", np.hstack([QUERY, softmax(query @ support.T, 1) @ support]), query, memory)
        query = QUERY + hidden
    attention = softmax(np.exp(weights["log_scale"]) * unit(query) @ unit(support).T, 1)
    assert_predicts(method, np.log(means(attention.T).T))


def test_simpleshot_centres_on_the_mean_of_the_training_episodes():
    drawn = [blobs(np.random.default_rng(seed)) for seed in range(4)]
    queue, method = drawn[::-1], SimpleShot(momentum=0.25)
    method.build_for(6)
    model = bl.EpisodicModule(nn.Identity(), method, bl.AdaVSPAG(large_batch=2, period=1))
    trainer(2).fit(model, datamodule=bl.EpisodicData(lambda _: queue.pop()))
    centre = np.average([torch.cat(one[::2]).mean(0).numpy() for one in drawn], 0, [0.75, 0.75, 1, 1])
    support, labels, query, _ = drawn[0]
    gaps = unit(query.numpy() - centre)[:, None] - means(unit(support.numpy() - centre), labels.numpy())
    wanted = -method.log_scale.exp().item() * np.square(gaps).sum(-1)
    np.testing.assert_allclose(model(support, labels, query).log_softmax(1), log_softmax(wanted, 1), atol=1e-10)


@pytest.mark.parametrize("kind", [FEAT, MatchingNet, SimpleShot])
def test_each_is_short_and_refuses_regression(kind):
    assert len(Path(inspect.getfile(kind)).read_text().splitlines()) <= 60
    with pytest.raises(bl.BilevelError, match="only classifies"):
        trainer().fit(bl.EpisodicModule(nn.Linear(1, 2), kind()), datamodule=Sinusoids())
