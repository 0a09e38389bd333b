"""Whether scores pay: flan-t5-small learns to name intents from the best quarter of a pool, chosen in several ways.

A seed draws its own intents and rows. The held-out rows are from the test file, and with `--tune` from the other one.
"""

import dataclasses
import functools
import random
from collections.abc import Callable
from typing import Any

import lightning
import torch
import torch.nn.functional as F
from torch import Tensor

import bilevel_lightning as bl
from bilevel_tasks import Pretrained, Selection, SelectionData

from .common import TUNING_SEED, Clock, Options, cell, recorded, table
from .influence import SIMILARITY, trained, upper_loss
from .labelled_texts import by_label, write_rows

MODEL, ENCODER = "google/flan-t5-small", "sentence-transformers/all-MiniLM-L6-v2"
INTENTS = 8
RIGHT, WRONG, TARGETS, HELD_OUT = 12, 8, 5, 19  # rows of each intent
IRRELEVANT = 96
STEPS = 32
SOLVER = {"lower_lr": 3e-3, "batch": 16, "micro_batch": 16, "restart": True, "root_eps": 1e-6}
Row = tuple[str, str]


@dataclasses.dataclass(frozen=True)
class Task:
    options: Options
    seed: int
    pool: list[Row]
    right: set[Row]
    target: list[Row]
    held_out: list[Row]

    def built(self, train: list[Row], target: list[Row], steps: int = STEPS) -> tuple[Selection, SelectionData]:
        files = [
            write_rows(self.options.output / f"selection-{self.seed}-{name}.csv", rows, ("prompt", "answer"))
            for name, rows in (("train", train), ("target", target))
        ]
        lightning.seed_everything(self.seed, verbose=False)
        solver = bl.Unrolled(mirror=bl.Euclidean(), lower_schedule=bl.Linear(4, 0.2), lower_steps=steps, **SOLVER)
        return Selection(MODEL, solver), SelectionData(*files)

    @functools.cached_property
    def trained_on_pool(self) -> tuple[Selection, SelectionData, float]:
        """Two contenders start from this, and each is charged its seconds."""
        clock, (model, data) = Clock(self.options.device), self.built(self.pool, self.target)
        return trained(self.options, model, data), data, clock()


def _row(text: str, label: str) -> Row:
    return f"Intent: {text}", label.replace("_", " ").lower()


@functools.cache
def _task(options: Options, seed: int) -> Task:
    rng, folder = random.Random(seed), options.data / "intents"
    train, val, test = (by_label(folder / "hwu64" / f"{part}.csv") for part in ("train", "val", "test"))
    needed = RIGHT + WRONG + HELD_OUT
    labels = rng.sample(
        [name for name in sorted(train) if len(train[name]) >= needed and len(val[name]) >= TARGETS], INTENTS
    )
    right, wrong, target, held_out = [], [], [], []
    for label in labels:
        texts, others = rng.sample(train[label], needed), [other for other in labels if other != label]
        right += [_row(text, label) for text in texts[:RIGHT]]
        wrong += [_row(text, rng.choice(others)) for text in texts[RIGHT : RIGHT + WRONG]]
        target += [_row(text, label) for text in val[label][:TARGETS]]
        held_out += [_row(text, label) for text in (texts if seed == TUNING_SEED else test[label])[-HELD_OUT:]]
    banking = by_label(folder / "banking77/train.csv")  # its short rows, so that length tells nothing
    other = [_row(text, label) for label, texts in banking.items() for text in texts if len(text.split()) < 9]
    pool = right + wrong + rng.sample(other, IRRELEVANT)
    rng.shuffle(pool)
    return Task(options, seed, pool, set(right), target, held_out)


def _through_training(task: Task) -> Tensor:
    return bl.score(*task.built(task.pool, task.target), accelerator=task.options.device)


def _gradient_similarity(task: Task) -> Tensor:
    model, data, _ = task.trained_on_pool
    model.solver = bl.AdaVSPAG(projection=SIMILARITY, micro_batch=32)
    return bl.score(model, data, accelerator=task.options.device)


@torch.no_grad()
def _losses(task: Task) -> Tensor:
    """After training on the pool, since the pretrained model does not know the answers' wording."""
    model, data, _ = task.trained_on_pool
    network = model.lower
    rows = [network.encode(row, data.length, {}) for row in data.parts["train"].rows]
    order = torch.tensor([len(row.inputs) for row in rows]).argsort()
    losses = [network(**network.collate([rows[place] for place in part])) for part in order.split(16)]
    return torch.cat(losses)[order.argsort()]


def _embedding_similarity(task: Task) -> Tensor:
    """Of prompt and answer together, so that a wrong answer can show."""
    encoder = Pretrained(ENCODER, "none")
    pool, target = (F.normalize(encoder.embed([" ".join(row) for row in rows])) for rows in (task.pool, task.target))
    return -(pool @ target.T).topk(TARGETS).values.mean(1)


def _random(task: Task) -> Tensor:
    return torch.rand(len(task.pool), generator=torch.Generator().manual_seed(task.seed))


# Each gives a score for each row, of which the lowest are kept. A number is the steps on the whole pool.
CONTENDERS: dict[str, Callable[[Task], Tensor] | int] = {
    "Through training": _through_training,
    "A random quarter": _random,
    "The whole pool": STEPS,
    "The whole pool, in as many passes": 4 * STEPS,
    "The lowest losses": _losses,
    "Embedding similarity": _embedding_similarity,
    "Gradient similarity": _gradient_similarity,
}


@torch.no_grad()
def _accuracy(model: Selection, rows: list[Row]) -> float:
    tokenizer, network = model.lower.tokenizer.inner, model.lower.model.eval()
    inputs = tokenizer([prompt for prompt, _ in rows], padding=True, return_tensors="pt").to(model.device)
    answers = tokenizer.batch_decode(network.generate(**inputs, max_new_tokens=12), skip_special_tokens=True)
    return 100 * sum(found == answer for found, (_, answer) in zip(answers, rows, strict=True)) / len(rows)


def _measure(task: Task, rule: Callable[[Task], Tensor] | int) -> dict[str, float]:
    earlier = task.trained_on_pool[2] if rule in (_losses, _gradient_similarity) else 0.0
    clock, kept, steps = Clock(task.options.device), task.pool, rule
    if not isinstance(rule, int):
        kept, steps = [task.pool[place] for place in rule(task).argsort()[: len(task.pool) // 4]], STEPS
    choosing, (model, data) = clock(), task.built(kept, task.held_out, steps)
    trained(task.options, model, data)
    return {
        "choosing": earlier + choosing,
        "training": clock() - choosing,
        "right": 100 * sum(row in task.right for row in kept) / len(kept),
        "loss": upper_loss(task.options, model, data),
        "accuracy": _accuracy(model, task.held_out),
    }


def record(options: Options, name: str, seed: int) -> Any:
    measure = functools.partial(_measure, _task(options, seed), CONTENDERS[name])
    return recorded(options, f"selection {name} seed {seed}", measure)


def run(options: Options) -> str:
    rows = []
    for name in CONTENDERS:
        found = [record(options, name, seed) for seed in range(options.seeds)]
        shares = [cell(found, key, 0) for key in ("right", "choosing", "training")]
        rows.append([name, cell(found, "loss", 3), cell(found, "accuracy"), *shares])
    return table(["", "Held-out loss", "Exact answers (%)", "Good rows (%)", "Seconds to choose", "To train"], rows)


def tune(options: Options) -> None:
    for name in filter(options.tunes, CONTENDERS):
        record(options, name, TUNING_SEED)
