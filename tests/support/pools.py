"""Small pools with wrong labels, and the rater's outputs for them."""

import csv
import itertools
import os
import signal
from pathlib import Path

import bilevel_tasks as tasks
from bilevel_tasks.selection.rating.labelled import LabelledRows

from .pretrained import TOPICS, topic_texts, write_table


def noisy_rows(count=60):
    """Distinct texts with their labels, of which every fifth is wrong, and their numbers."""
    rows, following = [*dict(topic_texts(count)).items()], dict(itertools.pairwise([*TOPICS, next(iter(TOPICS))]))
    return [(text, label if number % 5 else following[label], number) for number, (text, label) in enumerate(rows)]


def trusted_rows(count=20):
    return [(f"{text} now", label) for text, label in topic_texts(count, seed=1)]


def write_pool(count=60):
    """Writes `pool.csv` and `target.csv`, and returns the flags that name them."""
    write_table("pool.csv", noisy_rows(count), ("text", "label", "id"))
    write_table("target.csv", trusted_rows())
    return ["--data.train=pool.csv", "--data.target=target.csv", "--trainer.max_steps=4", "--trainer.accelerator=cpu"]


def read_table(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return [*csv.DictReader(file)]


class RaterOfSmallParts(tasks.Rater):
    """Notes each part that it rates in `parts.log`, and gets the signal `STOP_WITH` as it begins the part `STOP_AT`."""

    def rated_parts(self, pool, parts, *arguments, **options):
        rated = super().rated_parts(pool, parts, *arguments, **options)
        for part in parts:
            if str(part) == os.environ.get("STOP_AT"):
                os.kill(os.getpid(), signal.Signals[os.environ["STOP_WITH"]])
            with Path("parts.log").open("a") as log:
                log.write(f"{part}\n")
            yield next(rated)

    def build(self, description):
        super().build(description)
        assert isinstance(self.kind, LabelledRows)
        self.kind.part_rows = 32
