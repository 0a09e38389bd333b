"""Learning from unlabelled rows, the method that does so in episodes, and episodes with skewed queries."""

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy import stats
from scipy.special import softmax
from torch import nn

import bilevel_lightning as bl
from bilevel_tasks import TransductiveHead
from bilevel_tasks.fewshot import transduction
from bilevel_tasks.fewshot.episode_spec import EpisodeSampler, EpisodeSpec, StoredClass
from bilevel_tasks.fewshot.transduction import ClassMeans, Strengths, Transduction


def clouds(counts, generator, noise=0.25):
    targets = torch.arange(len(counts)).repeat_interleave(torch.as_tensor(counts))
    targets = targets[torch.randperm(len(targets), generator=generator)]
    features = torch.eye(len(counts), 32)[targets] + noise * torch.randn(len(targets), 32, generator=generator)
    return F.normalize(features + 0.2), targets


def problem(counts, shots=1, seed=0):
    """Returns the examples' means, a classifier on them, and unlabelled rows with their classes."""
    generator = torch.Generator().manual_seed(seed)
    support, targets = clouds([shots] * len(counts), generator)
    means = F.normalize(F.one_hot(targets).float().T @ support)
    return ClassMeans.of(support, targets, len(counts)), lambda rows: 15 * rows @ means.T, *clouds(counts, generator)


def reference(means, features, logits, s):
    """The module's formulas in NumPy, with a dense graph."""
    centre, sums, counts = (part.double().numpy() for part in means)
    x, base = features.double().numpy() - centre, logits.double().log_softmax(1).numpy()
    x, (rows, classes) = x / np.linalg.norm(x, axis=1, keepdims=True), base.shape
    cosines, neighbours = x @ x.T - 2 * np.eye(rows), round(0.7 * rows / classes)
    depth = np.maximum(cosines - np.sort(cosines)[:, -neighbours - 1, None], 0)
    graph = 2 * depth * depth.T / (depth + depth.T + 1e-6)
    graph /= graph.sum(1, keepdims=True) + depth.sum(1, keepdims=True) / (neighbours + 1) + 1e-6
    divergence = stats.entropy(np.bincount(base.argmax(1), minlength=classes), np.ones(classes))
    explained = (s.shot_noise / counts.mean() + s.row_noise * classes / rows) * (1 - 1 / classes)
    skew, share = 1 / (1 + (explained / divergence) ** s.slope), s.smoothing / (1 + s.smoothing)
    scores = refined = base
    for _ in range(4):
        centres = np.interp(skew, [0, 1], [s.even_example, s.skewed_example]) * sums + softmax(refined, 1).T @ x
        own = s.classifier * base + s.means * x @ (centres / np.linalg.norm(centres, axis=1, keepdims=True)).T
        scores = (1 - share * graph.sum(1, keepdims=True)) * own + share * graph @ scores
        refined = scores + (s.prior * skew - s.balance * (1 - skew)) * np.log(1 + softmax(scores, 1).sum(0))
    amount = rows / (rows + s.half_rows * classes) / (1 + (counts.mean() / s.half_shots) ** 2)
    amount /= 1 + (s.half_examples / counts.sum()) ** 2
    return torch.tensor(base + amount * (refined / (1 + s.cooling * skew) - base), dtype=torch.float32)


def test_the_rows_logits_are_those_of_a_dense_reference_also_when_they_are_asked_for_later():
    means, classifier, rows, _ = problem([20, 9, 1, 10], shots=2)
    fitted, logits = Transduction.fit(means, rows, classifier(rows))
    wanted = reference(means, rows, classifier(rows), Strengths())
    for found in (logits, fitted(rows, classifier(rows), torch.ones(40, dtype=torch.bool))):
        torch.testing.assert_close(found, wanted, atol=2e-3, rtol=0)


@pytest.mark.parametrize(
    ("counts", "least"), [([30] * 10, 0.1), ([90, 60, 50, 35, 25, 20, 10, 7, 3, 0], 0.05), ([150, 150] + [0] * 8, 0.05)]
)
def test_rows_help_at_any_skew_and_do_no_harm_to_even_queries_from_elsewhere(counts, least):
    gains = []
    for seed in range(8):
        means, classifier, rows, targets = problem(counts, shots=2, seed=seed)
        queries, classes = clouds([50] * 10, torch.Generator().manual_seed(100 + seed))
        fitted, logits = Transduction.fit(means, rows, classifier(rows))
        outside = fitted(queries, classifier(queries), torch.zeros(500, dtype=torch.bool))
        gains.append(
            [
                (after.argmax(1) == wanted).float().mean() - (classifier(inputs).argmax(1) == wanted).float().mean()
                for after, inputs, wanted in ((logits, rows, targets), (outside, queries, classes))
            ]
        )
    own, other = torch.tensor(gains).mean(0)
    assert own > least and other > -0.005


def test_rows_beyond_the_anchors_count_and_are_scored_in_chunks(monkeypatch):
    means, classifier, rows, _ = problem([50] * 4)
    monkeypatch.setattr(transduction, "_MAX_ANCHORS", 60)
    fitted, whole = Transduction.fit(means, rows, classifier(rows))
    monkeypatch.setattr(transduction, "_CHUNK", 7)
    torch.testing.assert_close(Transduction.fit(means, rows, classifier(rows))[1], whole, atol=1e-3, rtol=0)
    assert len(fitted.anchors) == 60
    assert not torch.allclose(
        Transduction.fit(means, rows[:60], classifier(rows[:60]))[0].directions, fitted.directions
    )


@pytest.mark.parametrize("count", [1, 2, 30])
def test_one_row_or_only_copies_give_finite_logits_and_gradients(count):
    means, classifier, rows, _ = problem([1, 0, 0])
    rows = rows.repeat(count, 1).requires_grad_()
    logits = Transduction.fit(means, rows, classifier(rows))[1]
    assert logits.isfinite().all() and torch.autograd.grad(logits[:, 0].sum(), rows)[0].isfinite().all()


def test_the_methods_hypergradient_matches_finite_differences():
    generator, method = torch.Generator().manual_seed(0), TransductiveHead(learn_strengths=True).double()
    (support, targets), (query, _) = clouds([1] * 3, generator), clouds([7, 2, 1], generator)

    def logits(support, query, _):  # gradcheck changes the parameter in place
        return method.logits(support, F.one_hot(targets).double(), query)

    inputs = support.double().requires_grad_(), query.double().requires_grad_(), method.log_strengths
    assert torch.autograd.gradcheck(logits, inputs, fast_mode=True)


def test_the_method_is_marked_and_owes_nothing_to_the_queries_order():
    generator, module = torch.Generator().manual_seed(0), bl.EpisodicModule(nn.Identity(), TransductiveHead())
    support, (query, _) = clouds([1] * 3, generator), clouds([7, 2, 5], generator)
    logits = module(*support, query)
    torch.testing.assert_close(module(*support, query.flip(0)).flip(0), logits, atol=1e-3, rtol=0)
    assert module.is_transductive and not torch.allclose(module(*support, query[:5]), logits[:5], atol=0.01)


def query_counts(size, concentration, episodes):
    classes = [StoredClass(str(index), index * size, size) for index in range(6)]
    sampler = EpisodeSampler([classes], EpisodeSpec(5, 2, 15), query_skew=concentration)
    sampled = [sampler(np.random.default_rng(seed)) for seed in range(episodes)]
    assert all(len({*entry.rows} & {*entry.all_rows}) == len(entry.rows) for entries in sampled for entry in entries)
    return np.array([[len(entry.rows) - entry.shots for entry in entries] for entries in sampled])


def test_skewed_queries_follow_the_dirichlet_multinomial_distribution():
    counts, wanted = query_counts(100, 2.0, 1000), stats.dirichlet_multinomial([2.0] * 5, 75)
    assert counts.mean(0) == pytest.approx(wanted.mean(), rel=0.06)
    assert counts.var() == pytest.approx(wanted.var()[0], rel=0.08)


@pytest.mark.parametrize("concentration", [1e-4, 1.0])
def test_a_class_gets_no_more_queries_than_it_has_and_the_total_stays(concentration):
    counts = query_counts(22, concentration, 50)
    assert counts.max() == 20 and counts.min() < 10 and {*counts.sum(1)} == {75}
