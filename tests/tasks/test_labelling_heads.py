"""The heads that `predict` and `tune` fit on a model's features."""

import torch
from sklearn.linear_model import LogisticRegression
from support.pretrained import clouds
from support.references import relative_error

from bilevel_tasks.labelling.head import fit_head


def test_the_head_is_a_logistic_regression_whose_penalty_and_scale_follow_the_data():
    rows, new = clouds(25, 0.5, 0), clouds(500, 0.5, 1)
    head = fit_head(rows, 100)
    reference = LogisticRegression(C=1 / (25 * head.penalty), fit_intercept=False, tol=1e-8, max_iter=5000).fit(*rows)
    assert relative_error(head.matrix / head.scale, torch.tensor(reference.coef_).T) < 0.01
    assert head.penalty > 2 * 0.03 / 25  # equal round clouds want class means, and so a large penalty
    chances, choices = head(new.features).softmax(1).max(1)
    assert abs(chances.mean() - (choices == new.targets).float().mean()) < 0.1
