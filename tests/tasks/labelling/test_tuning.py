"""The folds, the choice of an interpolation, and the heads for very many rows and classes."""

import random

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from scipy.spatial.distance import cdist
from support.pretrained import clouds

from bilevel_tasks import Labeller
from bilevel_tasks.labelling import folds, head
from bilevel_tasks.labelling.folds import LabelledFeatures, copy_groups, stratified_folds
from bilevel_tasks.labelling.head import HeadRecipe
from bilevel_tasks.labelling.interpolation import HeldOutResults


@pytest.mark.parametrize("seed", range(20))
def test_copies_stay_in_one_fold_and_every_class_keeps_a_training_row(seed):
    torch.manual_seed(seed)
    sources = torch.randint(25, (60,))
    targets = torch.where(torch.rand(60) < 0.1, torch.randint(8, (60,)), sources % 8).unique(return_inverse=True)[1]
    features = F.normalize(torch.randn(25, 32)[sources] + 1e-3 * torch.randn(60, 32))
    held = []
    for train, held_out in stratified_folds(LabelledFeatures(features, targets), 57, seed):
        assert not set(sources[train].tolist()) & set(sources[held_out].tolist())
        assert set(targets[train].tolist()) == set(targets.tolist()) and {57, 58, 59} <= set(train.tolist())
        held += zip(sources[held_out].tolist(), targets[held_out].tolist(), strict=True)
    assert len(held) == len(set(held)) > 10


def test_copies_are_found_across_the_blocks_of_a_large_support(monkeypatch):
    monkeypatch.setattr(folds, "_WINDOW", 16)
    torch.manual_seed(0)
    sources = torch.cat([torch.randint(150, (300,)), torch.zeros(50, dtype=torch.long)])
    groups = copy_groups(F.normalize(torch.randn(150, 32))[sources])
    assert groups.tolist() == [sources.tolist().index(source) for source in sources.tolist()]


def test_copies_do_not_make_a_head_sure_of_labels_by_coin_toss():
    torch.manual_seed(0)
    features, targets = F.normalize(torch.randn(40, 64)), torch.arange(40) % 2
    fitted = HeadRecipe().fit(LabelledFeatures(features.repeat(4, 1), targets.repeat(4)), 160)
    assert fitted(F.normalize(torch.randn(200, 64))).softmax(1).amax(1).mean() < 0.65


@pytest.mark.slow
def test_tune_estimates_copied_labels_by_coin_toss_near_a_half(tiny_models):
    draw = random.Random(0)
    texts = [" ".join(f"w{draw.randrange(60)}" for _ in range(6)) for _ in range(50)]
    estimate = Labeller.tune({"0": texts[:25] * 4, "1": texts[25:] * 4}, tiny_models["text"]).estimate
    assert estimate.held_out <= 50 and max(estimate.before, estimate.after) < 0.75 and not estimate.tuned


def results_of(*gains):
    """Each candidate's loss is the frozen model's less its gain, with a standard error of 0.01."""
    noise = 0.1 * torch.tensor([1.0, -1.0]).repeat(50)
    losses = torch.stack([torch.ones(100), *(1 - gain + noise for gain in gains)])
    return HeldOutResults(losses, (torch.arange(100) > 9).expand(len(losses), -1), 10)


@pytest.mark.parametrize(
    ("gains", "best", "is_clear"),
    [((0.0, -0.1), 0, False), ((0.004, 0.0), 0, False), ((0.01, -0.1), 1, False), ((0.02, 0.03), 2, True)],
)
def test_the_lowest_loss_wins_and_a_tie_goes_to_the_frozen_model(gains, best, is_clear):
    assert (results_of(*gains).best(), results_of(*gains).is_clear()) == (best, is_clear)


@pytest.mark.parametrize(("mistakes", "best"), [(0, 0), (2, 1), (3, 2)])
def test_an_almost_perfect_frozen_model_moves_little(mistakes, best):
    correct = (torch.arange(100) >= mistakes).expand(3, -1)
    assert results_of(0.02, 0.03)._replace(correct=correct).best() == best


def test_the_estimate_does_not_gain_from_choosing_among_equal_candidates():
    torch.manual_seed(0)
    draws = [torch.rand(4, 40) < 0.7 for _ in range(400)]
    estimates = [HeldOutResults((~correct).float(), correct, 10).tuned_accuracy() for correct in draws]
    assert np.mean(estimates) == pytest.approx(0.7, abs=0.015)
    assert np.mean([correct[1:].double().mean(1).max() for correct in draws]) > 0.74


def test_very_many_classes_take_the_nearest_mean_by_the_whitened_cosine(monkeypatch):
    monkeypatch.setattr(head, "_MAX_SOLVED_CLASSES", 3)
    rows, new = clouds(10, 0.5, 0), clouds(100, 0.5, 1)
    by_class = [rows.features[rows.targets == label].double().numpy() for label in range(4)]
    within = np.mean([np.cov(part.T) for part in by_class], 0)
    values, vectors = np.linalg.eigh(within + 3 * within.trace() / len(within) * np.eye(len(within)))
    whitening = vectors / np.sqrt(values)
    distances = cdist(new.features.numpy() @ whitening, [part.mean(0) @ whitening for part in by_class], "cosine")
    assert HeadRecipe().fit(rows, 40)(new.features).argmax(1).tolist() == distances.argmin(1).tolist()


def test_a_head_on_too_many_rows_takes_them_evenly_from_the_classes(monkeypatch):
    monkeypatch.setattr(head, "MAX_SCORES", 4 * 40)
    rows = clouds(100, 0.3, 0)
    rows = rows.select(((rows.targets > 0) | ((rows.targets == 0).cumsum(0) <= 4)).nonzero()[:, 0])
    kernel = HeadRecipe(sharpness=1.0).solve(rows).kernel
    assert rows.targets[(kernel.anchors @ rows.features.T).argmax(1)].bincount().tolist() == [4, 12, 12, 12]
