"""The outcome of a test as tables: a row for each episode, each class, and each mistake in the worst episodes."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..core.seeds import derive_seed
from ..runtime.randomness import seeded
from ..training.data import evaluation_seed
from .data import EpisodicData
from .episodes import HasPicture, NamesClasses, encode_labels
from .scored import ScoredEpisode

WORST_EPISODES, MISTAKES_PER_EPISODE = 5, 20

Row = dict[str, Any]


@dataclass(frozen=True)
class Outcome:
    """The scored episodes of one test set. Each row of its tables says whether the scores are transductive.

    Attributes:
        key: "test", or "test/NAME" for one of several sets.
        episodes: The episodes, in the order in which they were drawn.
    """

    data: EpisodicData
    key: str
    episodes: list[ScoredEpisode]
    transductive: bool

    @property
    def classifies(self) -> bool:
        return all(episode.labels for episode in self.episodes)

    @cached_property
    def _class_names(self) -> list[dict[int, str]]:
        """The names of each episode's labels. A label stands for itself if the sampler has no names."""
        sampler, names = self.data.samplers[self.key], []
        for episode in self.episodes:
            own = {label: str(label) for label in (*episode.labels, *episode.predicted)}
            if isinstance(sampler, NamesClasses):
                with seeded(episode.seed):
                    given = sampler.class_names(np.random.default_rng(episode.seed))
                own |= zip(episode.labels, map(str, given), strict=False)
            names.append(own)
        return names

    @cached_property
    def episode_rows(self) -> list[Row]:
        """A row for each episode. Equal episodes have the same `checksum` in every run."""
        rows, classifies = [], self.classifies
        for number, (episode, names) in enumerate(zip(self.episodes, self._class_names, strict=True)):
            row: Row = {"episode": number, "support": episode.support, "queries": episode.queries}
            if classifies:
                classes = json.dumps([names[label] for label in episode.labels], ensure_ascii=False)
                row |= {"ways": len(episode.labels), "classes": classes, "accuracy": episode.accuracy}
            checksum = hashlib.sha256(
                self.data.episode_identity(self.key, episode.seed) or episode.content
            ).hexdigest()[:16]
            rows.append(
                row | {"upper_loss": episode.upper_loss, "transductive": self.transductive, "checksum": checksum}
            )
        return rows

    @cached_property
    def class_rows(self) -> list[Row]:
        """A row for each class that was in an episode. One that had no query has no accuracy."""
        appearances, answers = Counter[str](), defaultdict[str, Counter[str]](Counter)
        for episode, names in zip(self.episodes, self._class_names, strict=True) if self.classifies else ():
            appearances.update(names[label] for label in episode.labels)
            for target, predicted in zip(episode.targets, episode.predicted, strict=True):
                answers[names[target]][names[predicted]] += 1
        rows = []
        for name in sorted(appearances):
            queries, correct = answers[name].total(), answers[name].pop(name, 0)
            rows.append(
                {
                    "class": name,
                    "episodes": appearances[name],
                    "queries": queries,
                    "correct": correct,
                    "accuracy": correct / queries if queries else None,
                    "most_often_taken_for": max(answers[name], key=answers[name].__getitem__, default=""),
                    "transductive": self.transductive,
                }
            )
        return rows

    def mistakes(self) -> Iterator[Row]:
        """Yields the wrong queries of the least accurate episodes, each beside a support example of both classes.

        An example is a text, an image as an array of bytes, or `None` if it is neither.
        """
        ranked = sorted(enumerate(self.episodes), key=lambda pair: pair[1].accuracy) if self.classifies else []
        for number, episode in ranked[:WORST_EPISODES]:
            names, (support, queries) = self._class_names[number], self._examples(episode)
            answers = enumerate(zip(episode.targets, episode.predicted, strict=True))
            wrong = [(index, target, predicted) for index, (target, predicted) in answers if target != predicted]
            for index, target, predicted in wrong[:MISTAKES_PER_EPISODE]:
                yield {
                    "episode": number,
                    "accuracy": episode.accuracy,
                    "query": queries.get(index),
                    "class": names[target],
                    "support_of_class": support.get(target),
                    "predicted": names[predicted],
                    "support_of_predicted": support.get(predicted),
                    "transductive": self.transductive,
                }

    def _examples(self, scored: ScoredEpisode) -> tuple[dict[int, Any], dict[int, Any]]:
        """Draws an episode again, and returns a support example by each label and the queries by their positions."""
        from .pictures import are_images, as_pixels  # matplotlib is slow to import

        sampler = self.data.samplers[self.key]
        assert sampler is not None
        drawn = self.data.episode_of(sampler.pictured if isinstance(sampler, HasPicture) else sampler, scored.seed)
        episode, labels, *_ = encode_labels(drawn)
        examples: list[Any] = self.data.episode_texts(self.key, scored.seed)
        if not examples and are_images(episode.support_inputs):
            examples = [*map(as_pixels, (*episode.support_inputs, *episode.query_inputs))]
        targets = tuple(labels[index] for index in episode.query_targets.tolist()) if labels else ()
        if len(examples) != scored.support + scored.queries or targets != scored.targets:
            return {}, {}  # A transfer hook or a sampler's own state may have made the scored episode another one.
        support = zip((labels[index] for index in episode.support_targets.tolist()), examples, strict=False)
        return dict(support), dict(enumerate(examples[scored.support :]))


def outcomes_of(data: EpisodicData, results: dict[str, float], workers: int) -> list[Outcome]:
    """Returns the outcome of each set in the data's latest test, which gave `results`. It is a collective call."""
    outcomes = []
    for key, log in data.episode_logs.items():
        by_seed, base = log.gathered(workers), evaluation_seed(key)
        seeds = (derive_seed(base, number) for number in range(data.test_episodes))
        if (episodes := [by_seed[seed] for seed in seeds if seed in by_seed]) and f"{key}/transductive" in results:
            outcomes.append(Outcome(data, key, episodes, bool(results[f"{key}/transductive"])))
    return outcomes
