"""The heads that `predict` and `tune` fit on a model's features."""

import pytest
import torch
import torch.nn.functional as F
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LogisticRegression
from sklearn.metrics.pairwise import rbf_kernel
from support.pretrained import clouds
from support.references import relative_error

from bilevel_tasks.labelling.head import HeadRecipe, LabelledFeatures, frozen_head
from bilevel_tasks.labelling.kernel import MAX_ANCHORS, Kernel
from bilevel_tasks.labelling.steps import RECIPES

LINEAR, LOGISTIC, RIDGE = HeadRecipe(), HeadRecipe(sharpness=1.0), HeadRecipe(sharpness=1.5, squared=True, penalty=5)


def accuracy(head, rows):
    return float((head(rows.features).argmax(1) == rows.targets).float().mean())


def pairs_of_classes(count, seed):
    """Forty classes, each of which lies near one other. Some rows are far noisier than others."""
    generator, targets, axes = torch.Generator().manual_seed(seed), torch.arange(40).repeat(count), torch.eye(40, 64)
    sizes = 0.3 * torch.rand(len(targets), 1, generator=generator)
    noise = sizes * torch.randn(len(targets), 64, generator=generator)
    return LabelledFeatures(F.normalize(axes[targets] + 0.7 * axes[targets ^ 1] + noise), targets)


def gamma(rows, sharpness):
    """scikit-learn's kernel is exp(−gamma·distance²)."""
    return sharpness / float(torch.pdist(rows.features).square().mean())


def test_a_linear_head_is_a_logistic_regression_whose_penalty_and_scale_follow_the_data():
    rows, new = clouds(25, 0.5, 0), clouds(500, 0.5, 1)
    head = LINEAR.fit(rows, 100)
    reference = LogisticRegression(C=1 / (25 * head.penalty), fit_intercept=False, tol=1e-8, max_iter=5000).fit(*rows)
    assert relative_error(head.matrix / head.scale, torch.tensor(reference.coef_).T) < 0.01
    assert head.penalty > 2 * 0.03 / 25  # equal round clouds want class means, and so a large penalty
    chances, choices = head(new.features).softmax(1).max(1)
    assert abs(chances.mean() - (choices == new.targets).float().mean()) < 0.1


def test_a_logistic_head_with_a_kernel_is_scikit_learns_on_the_kernels_root():
    rows, new = clouds(10, 0.3, 0), clouds(20, 0.3, 1)
    values, vectors = torch.linalg.eigh(torch.tensor(rbf_kernel(rows.features.double(), gamma=gamma(rows, 1.0))))
    reference = LogisticRegression(C=1 / (10 * 0.01), fit_intercept=False, tol=1e-8, max_iter=5000)
    reference.fit(vectors * values.sqrt(), rows.targets)
    near = torch.tensor(rbf_kernel(new.features.double(), rows.features.double(), gamma=gamma(rows, 1.0)))
    wanted = torch.tensor(reference.decision_function(near @ vectors / values.sqrt()))
    assert relative_error(LOGISTIC.solve(rows, 0.01)(new.features), wanted) < 0.01


def test_a_ridge_head_with_a_kernel_is_scikit_learns_below_its_knee():
    rows, new = clouds(10, 0.3, 0), clouds(20, 0.3, 1)
    reference = KernelRidge(10 * 0.1 / 2, kernel="rbf", gamma=gamma(rows, 1.5))
    wanted = torch.tensor(reference.fit(rows.features, F.one_hot(rows.targets)).predict(new.features))
    head = RIDGE.solve(rows, 0.1)
    assert relative_error(head.knee * (head(new.features) / head.knee).sinh(), wanted) < 1e-3


@pytest.mark.parametrize(("recipe", "count"), [(LOGISTIC, 20), (RIDGE, 300)])  # the second has more rows than anchors
def test_a_kernel_follows_a_class_that_has_two_opposite_kinds_of_example(recipe, count):
    def mirrored(rows):
        return LabelledFeatures(
            rows.features * torch.tensor([1, -1]).repeat_interleave(len(rows.targets) // 2)[:, None], rows[1]
        )

    rows, new = mirrored(clouds(count, 0.05, 0)), mirrored(clouds(100, 0.05, 1))
    assert accuracy(recipe.solve(rows), new) > 0.95 and accuracy(LINEAR.solve(rows), new) < 0.6


def test_a_ridge_heads_probabilities_are_as_good_as_a_logistic_ones():
    rows, new = pairs_of_classes(8, 0), pairs_of_classes(50, 1)
    heads = [recipe.fit(rows, 320) for recipe in (LINEAR, RECIPES["texts"].head)]
    linear, ridge = (F.cross_entropy(head(new.features), new.targets) for head in heads)
    assert ridge < 1.1 * linear


@pytest.mark.parametrize("recipe", [LOGISTIC, RIDGE])
def test_examples_that_are_all_alike_give_even_probabilities(recipe):
    rows = LabelledFeatures(F.normalize(torch.ones(12, 8)), torch.arange(3).repeat(4))
    assert recipe.fit(rows, 12)(torch.eye(8)).softmax(1) == pytest.approx(torch.full((8, 3), 1 / 3), abs=0.01)


def test_a_small_class_keeps_all_its_anchors():
    targets = torch.tensor([0] * 3000 + [1] * 3 + [2] * 2000)
    anchors = Kernel.around(F.one_hot(targets).float(), targets, 1.0).anchors
    assert anchors.sum(0).tolist() == [MAX_ANCHORS / 2 - 1, 3, MAX_ANCHORS / 2 - 2]


@pytest.mark.parametrize("recipe", [LINEAR, LOGISTIC])
def test_a_class_with_two_examples_is_chosen_about_as_often_as_one_with_eight(recipe):
    rows = pairs_of_classes(8, 0)
    head = recipe.solve(rows.select((rows.targets % 2 == 0) | (torch.arange(320) < 80)))
    assert 0.35 < (head(pairs_of_classes(50, 1).features).argmax(1) % 2).float().mean() < 0.6


@pytest.mark.parametrize(
    ("classes", "shots", "wanted"),
    [(3, 100, LOGISTIC), (150, 6, LOGISTIC), (77, 11, RIDGE), (3, 50_000, RIDGE), (200, 6, LINEAR), (300, 20, LINEAR)],
)
def test_the_head_for_texts_suits_the_size_of_the_support(classes, shots, wanted):
    assert frozen_head("texts", torch.arange(classes).repeat(shots)) == wanted
