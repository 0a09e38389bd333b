"""Other ways from a pretrained model and a few examples to labels. Each gives the class of every query."""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from bilevel_tasks import Pretrained


def _class_means(features: Tensor, targets: Tensor) -> Tensor:
    sums = features.new_zeros(int(targets.max()) + 1, features.shape[1]).index_add_(0, targets, F.normalize(features))
    return F.normalize(sums)


def prototypes(features: Tensor, targets: Tensor, queries: Tensor) -> Tensor:
    return (queries @ _class_means(features, targets).T).argmax(1)


def logistic_regression(features: Tensor, targets: Tensor, queries: Tensor, strength: float) -> Tensor:
    from sklearn.linear_model import LogisticRegression

    fitted = LogisticRegression(C=strength, max_iter=2000).fit(F.normalize(features), targets)
    return torch.from_numpy(fitted.predict(F.normalize(queries)))


@dataclass(frozen=True)
class FineTuning:
    """AdamW on the encoder and a linear layer that starts at the classes' means.

    Attributes:
        name_draws: How many times as often a class's name is drawn as an example.
        dropped: The share of a text's words that a step leaves out.
        runs: How many trainings have their weights averaged.
    """

    lr: float = 3e-4
    head_lr: float = 1e-3
    rows: int = 40
    passes: float = 5
    blocks: int = 6
    scale: float = 10.0
    betas: tuple[float, float] = (0.9, 0.999)
    smoothing: float = 0.0
    name_draws: int = 1
    dropped: float = 0.0
    runs: int = 1


def fine_tuning(
    name: str, texts: Sequence[str], targets: Tensor, queries: Sequence[str], seed: int, **settings: Any
) -> Tensor:
    """The last of `texts` are the names, one for each class."""
    given, rng = FineTuning(**settings), np.random.default_rng(seed)
    backbone = Pretrained(name, blocks=given.blocks)
    head = nn.Parameter(_class_means(backbone.embed(texts), targets))
    weights = [head, *(weight for weight in backbone.parameters() if weight.requires_grad)]
    start, ends = parameters_to_vector(weights).detach(), []
    for _ in range(given.runs):
        vector_to_parameters(start.clone(), weights)
        _train(backbone, weights, texts, targets, given, rng)
        ends.append(parameters_to_vector(weights).detach())
    vector_to_parameters(torch.stack(ends).mean(0), weights)
    return (backbone.embed(queries) @ head.T).argmax(1)


def _train(
    backbone: Pretrained,
    weights: list[nn.Parameter],
    texts: Sequence[str],
    targets: Tensor,
    given: FineTuning,
    rng: np.random.Generator,
) -> None:
    (head, *body), steps = weights, round(given.passes * len(texts) / given.rows)
    groups: list[dict[str, Any]] = [{"params": body}, {"params": [head], "lr": given.head_lr}]
    optimizer = torch.optim.AdamW(groups, given.lr, given.betas, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min((step + 1) / 4, 1 - 0.9 * step / steps))
    rows = [*range(len(texts)), *[*range(len(texts) - len(head), len(texts))] * (given.name_draws - 1)]
    order = np.concatenate([rng.permutation(rows) for _ in range(math.ceil(given.passes) + 1)])
    for batch in order[: steps * given.rows].reshape(steps, -1):
        for part in np.array_split(sorted(batch, key=lambda row: len(texts[row])), 3):
            shortened = [
                " ".join(word for word in texts[row].split() if rng.random() >= given.dropped) or texts[row]
                for row in part
            ]
            scores = given.scale * F.normalize(backbone(backbone.preprocess(shortened))) @ head.T
            loss = F.cross_entropy(scores, targets[part], reduction="sum", label_smoothing=given.smoothing)
            (loss / len(batch)).backward()
        optimizer.step()
        optimizer.zero_grad()
        schedule.step()


def setfit(
    name: str, texts: Sequence[str], targets: Tensor, queries: Sequence[str], seed: int, **settings: Any
) -> Tensor:
    """`loss` is the name of a loss, `strength` is the head's C, and the other settings are SetFit's own."""
    import setfit
    from datasets import Dataset
    from sentence_transformers import losses

    model = setfit.SetFitModel.from_pretrained(name, device="cpu", head_params={"C": settings.pop("strength", 1.0)})
    if (loss := settings.get("loss")) is not None:
        settings["loss"] = setfit.losses.SupConLoss if loss == "SupConLoss" else getattr(losses, loss)
    with tempfile.TemporaryDirectory() as scratch:
        quiet = {"report_to": "none", "save_strategy": "no", "show_progress_bar": False}
        arguments = setfit.TrainingArguments(scratch, seed=seed, **quiet, **settings)
        rows = Dataset.from_dict({"text": list(texts), "label": targets.tolist()})
        trainer = setfit.Trainer(model, arguments, train_dataset=rows)
        if loss is not None and loss.startswith(("SupCon", "Batch")):
            # These need rows of one class in a batch. SetFit 1.2 means to see to that, but its test never holds.
            trainer.st_trainer.args.batch_sampler = "group_by_label"
        trainer.train()
    return torch.as_tensor(model.predict(list(queries)))
