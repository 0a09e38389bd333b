"""Whether scores pay: flan-t5-small learns to name topics from the best quarter of a pool, chosen in several ways.

A seed draws 8 of HWU64's topics, and its own rows. The pool has 12 right rows of each topic, 8 with another topic's
answer, and 96 rows of BANKING77 with their own answers. The target has 10 rows of each topic. The 19 held-out rows of
each are from the test file, and with `--tune` from the training file.

Adapters in the last four blocks train on the chosen rows. Every contender's scores go through the same
`best_rows`, which keeps the labels even. With adapters on attention's queries and keys too, the derivative is noise.
"""

import dataclasses
import functools
import random
from collections.abc import Callable
from pathlib import Path
from typing import Any

import lightning
import torch
import torch.nn.functional as F
from torch import Tensor

import bilevel_lightning as bl
from bilevel_tasks import Lora, Pretrained, Selection, SelectionData
from bilevel_tasks.selection.choice import best_rows

from .common import TUNING_SEED, Clock, Options, bare_trainer, cell, grid, recorded, table
from .influence import SIMILARITY, trained, upper_loss
from .labelled_texts import by_label, read_rows, write_rows

MODEL, ENCODER = "google/flan-t5-small", "sentence-transformers/all-MiniLM-L6-v2"
TOPICS = 8
RIGHT, WRONG, TARGETS, HELD_OUT = 12, 8, 10, 19  # rows of each topic
IRRELEVANT = 96
STEPS = (32, 96)  # of the training on the chosen rows
SOLVER = {"lower_lr": 1e-2, "root_eps": 1e-6, "batch": 16, "micro_batch": 16, "restart": True}
ADAPTERS = Lora(blocks=4, targets=["EncDecAttention.v", "EncDecAttention.o", "wi_1", "wo"])
Row = tuple[str, str]


@dataclasses.dataclass(frozen=True)
class Task:
    options: Options
    seed: int
    pool: list[Row]
    right: set[Row]
    target: list[Row]
    held_out: list[Row]

    def built(self, train: list[Row], target: list[Row], steps: int) -> tuple[Selection, SelectionData]:
        files = [
            write_rows(self.options.output / f"selection-{self.seed}-{name}.csv", rows, ("prompt", "answer"))
            for name, rows in (("train", train), ("target", target))
        ]
        lightning.seed_everything(self.seed, verbose=False)
        solver = bl.Unrolled(mirror=bl.Euclidean(), lower_schedule=bl.Linear(4, 0.0), lower_steps=steps, **SOLVER)
        return Selection(MODEL, solver, ADAPTERS), SelectionData(*files)


def _row(text: str, label: str) -> Row:
    return f"Topic: {text}", _topic(label)


def _topic(intent: str) -> str:
    return intent.partition("_")[0].lower()


def _by_topic(path: Path) -> dict[str, list[str]]:
    texts: dict[str, list[str]] = {}
    for text, intent in read_rows(path):
        texts.setdefault(_topic(intent), []).append(text)
    return texts


@functools.cache
def _task(options: Options, seed: int) -> Task:
    rng, folder = random.Random(seed), options.data / "intents"
    train, val, test = (_by_topic(folder / "hwu64" / f"{part}.csv") for part in ("train", "val", "test"))
    needed = RIGHT + WRONG + HELD_OUT
    labels = rng.sample(
        [name for name in sorted(train) if len(train[name]) >= needed and len(val[name]) >= TARGETS], TOPICS
    )
    right, wrong, target, held_out = [], [], [], []
    for label in labels:
        texts, others = rng.sample(train[label], needed), [other for other in labels if other != label]
        right += [_row(text, label) for text in texts[:RIGHT]]
        wrong += [_row(text, rng.choice(others)) for text in texts[RIGHT : RIGHT + WRONG]]
        target += [_row(text, label) for text in rng.sample(val[label], TARGETS)]
        scored = texts[-HELD_OUT:] if seed == TUNING_SEED else rng.sample(test[label], HELD_OUT)
        held_out += [_row(text, label) for text in scored]
    banking = by_label(folder / "banking77/train.csv")  # its short rows, so that length tells nothing
    other = [_row(text, label) for label, texts in banking.items() for text in texts if len(text.split()) < 9]
    pool = right + wrong + rng.sample(other, IRRELEVANT)
    rng.shuffle(pool)
    return Task(options, seed, pool, set(right), target, held_out)


def _through_training(task: Task, steps: int) -> Tensor:
    return bl.score(*task.built(task.pool, task.target, steps), accelerator=task.options.device)


def _mean_of_trainings(task: Task, steps: int, trainings: int) -> Tensor:
    model, data = task.built(task.pool, task.target, steps)
    bare_trainer(task.options.device, max_steps=trainings).fit(model, data)
    return model.scores


def _gradient_similarity(task: Task, steps: int) -> Tensor:
    model, data = task.built(task.pool, task.target, steps)
    trained(task.options, model, data).solver = bl.AdaVSPAG(projection=SIMILARITY, micro_batch=32)
    return bl.score(model, data, accelerator=task.options.device)


def _losses(task: Task, steps: int) -> Tensor:
    """After training on the pool, since the pretrained model does not know the answers' wording."""
    model, data = task.built(task.pool, task.target, steps)
    network = trained(task.options, model, data).lower
    rows = [network.encode(row, data.length, {}) for row in data.parts["train"].rows]
    with torch.no_grad():
        return torch.cat([network([network.collate(rows[first : first + 16])]) for first in range(0, len(rows), 16)])


def _embedding_similarity(task: Task, nearest: int) -> Tensor:
    """Of prompt and answer together, so that a wrong answer can show."""
    encoder = Pretrained(ENCODER, "none")
    pool, target = (F.normalize(encoder.embed([" ".join(row) for row in rows])) for rows in (task.pool, task.target))
    return -(pool @ target.T).topk(nearest).values.mean(1)


def _random(task: Task) -> Tensor:
    return torch.rand(len(task.pool), generator=torch.Generator().manual_seed(task.seed))


# Each gives a score for each row, and has its settings and the grid that they were chosen from.
RULES: dict[str, tuple[Callable[..., Tensor], dict[str, int], list[dict[str, int]]]] = {
    "Through training": (_through_training, {"steps": 96}, grid(steps=[32, 96])),
    "The mean of four trainings": (_mean_of_trainings, {"steps": 96, "trainings": 4}, []),
    "A random quarter": (_random, {}, []),
    "The lowest losses": (_losses, {"steps": 32}, grid(steps=[32, 96])),
    "Embedding similarity": (_embedding_similarity, {"nearest": 1}, grid(nearest=[1, 3, 5])),
    "Gradient similarity": (_gradient_similarity, {"steps": 32}, grid(steps=[32, 96])),
}


@torch.no_grad()
def _accuracy(model: Selection, rows: list[Row]) -> float:
    tokenizer, network = model.lower.tokenizer.inner, model.lower.model.eval()
    inputs = tokenizer([prompt for prompt, _ in rows], padding=True, return_tensors="pt").to(model.device)
    answers = tokenizer.batch_decode(network.generate(**inputs, max_new_tokens=12), skip_special_tokens=True)
    return 100 * sum(found == answer for found, (_, answer) in zip(answers, rows, strict=True)) / len(rows)


def _outcome(task: Task, kept: list[Row], steps: int) -> dict[str, float]:
    clock, (model, data) = Clock(task.options.device), task.built(kept, task.held_out, steps)
    trained(task.options, model, data)
    return {
        "training": clock(),
        "right": 100 * sum(row in task.right for row in kept) / len(kept),
        "loss": upper_loss(task.options, model, data),
        "accuracy": _accuracy(model, task.held_out),
    }


def _scores(task: Task, name: str, settings: dict[str, int]) -> dict[str, Any]:
    clock = Clock(task.options.device)
    return {"scores": RULES[name][0](task, **settings).tolist(), "seconds": clock()}


def on_a_quarter(task: Task, name: str, settings: dict[str, int], steps: int, stratify: bool = True) -> Any:
    title = f"selection {name} {settings} seed {task.seed}"
    found = recorded(task.options, f"{title} scores", lambda: _scores(task, name, settings))
    if found is None:
        return None
    labels = {answer for _, answer in task.target if stratify}
    places = best_rows(found["scores"], len(task.pool) // 4, [answer for _, answer in task.pool], labels)
    kept = [task.pool[place] for place in sorted(places)]
    title += f"{'' if stratify else ' unstratified'} {steps} steps"
    return recorded(task.options, title, lambda: _outcome(task, kept, steps) | {"choosing": found["seconds"]})


def records(task: Task, steps: int) -> dict[str, Any]:
    ours, title = "Through training", f"selection The whole pool seed {task.seed} {steps} steps"
    return {name: on_a_quarter(task, name, settings, steps) for name, (_, settings, _) in RULES.items()} | {
        "The whole pool": recorded(task.options, title, lambda: _outcome(task, task.pool, steps) | {"choosing": 0.0}),
        f"{ours}, without `stratify`": on_a_quarter(task, ours, RULES[ours][1], steps, stratify=False),
    }


def run(options: Options) -> str:
    rows = []
    for steps in STEPS:
        seeds = [records(_task(options, seed), steps) for seed in range(options.seeds)]
        for name in seeds[0]:
            found = [by_name[name] for by_name in seeds]
            shares = [cell(found, key, 0) for key in ("right", "choosing", "training")]
            rows.append([name, str(steps), cell(found, "loss", 2), cell(found, "accuracy"), *shares])
    header = ["", "Steps", "Held-out loss", "Exact answers (%)", "Good rows (%)", "Seconds to choose", "To train"]
    return table(header, rows)


def tune(options: Options) -> None:
    for name, (_, _, choices) in RULES.items():
        for settings in choices if options.tunes(name) else ():
            on_a_quarter(_task(options, TUNING_SEED), name, settings, STEPS[0])
