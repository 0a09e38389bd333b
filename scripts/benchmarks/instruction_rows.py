"""A pool and targets from P3's short rows. P3 puts a text into several templates, so rows are split by their texts."""

import itertools
import json
import random
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from scipy.sparse.csgraph import connected_components
from sklearn.feature_extraction.text import TfidfVectorizer

TARGETS = {"Social IQa": ["social"], "SciQ": ["sciq"], "Three kinds": ["gigaword", "app", "glue_qqp"]}
_ABSENT = "sciq"
_POOL_ROWS, _TARGET_ROWS, _MAX_CHARACTERS = 3000, 210, 280
_SAME_TEXT = 0.5  # the cosine of two rows' words, without their templates' words, above which they share a text
_PREFIXES = ("glue", "wiki")  # of several sources


class Pair(NamedTuple):
    """A row. `text` numbers the texts of its source."""

    prompt: str
    answer: str
    source: str
    text: int


def read_pairs(folder: Path) -> list[Pair]:
    """Returns the rows of at most `_MAX_CHARACTERS`, in a fixed random order."""
    by_source = defaultdict(list)
    for record in map(json.loads, (folder / "rows.jsonl").read_text().splitlines()):
        if record["completion"].strip() and len(record["prompt"] + record["completion"]) <= _MAX_CHARACTERS:
            first, second, *_ = record["template"].split("_")
            by_source[f"{first}_{second}" if first in _PREFIXES else first].append(record)
    pairs = [
        Pair(record["prompt"].strip(), record["completion"].strip(), source, text)
        for source, records in by_source.items()
        for record, text in zip(records, _texts_of(records), strict=True)
    ]
    return random.Random(0).sample(pairs, len(pairs))


def _texts_of(records: list[dict[str, str]]) -> list[int]:
    """Returns a number for each row, which rows on the same text share."""
    words = [set(re.findall(r"\w+", f"{record['prompt']} {record['completion']}".lower())) for record in records]
    templates = [record["template"] for record in records]
    sizes = Counter(templates)
    counts = Counter((template, word) for template, own in zip(templates, words, strict=True) for word in own)
    contents = [
        ["", *(word for word in own if 2 * counts[template, word] <= sizes[template])]
        for template, own in zip(templates, words, strict=True)
    ]
    vectors = TfidfVectorizer(analyzer=list).fit_transform(contents)
    return connected_components(vectors @ vectors.T > _SAME_TEXT)[1].tolist()


def halves(pairs: Sequence[Pair], seed: int) -> tuple[list[Pair], list[Pair]]:
    """Splits the texts of each source in two, and keeps the rows' order."""
    texts = sorted({(pair.source, pair.text) for pair in pairs})
    random.Random(seed).shuffle(texts)
    first = set(sorted(texts, key=lambda text: text[0])[::2])
    return [pair for pair in pairs if pair[2:] in first], [pair for pair in pairs if pair[2:] not in first]


def of_sources(pairs: Sequence[Pair], sources: Sequence[str], count: int) -> list[Pair]:
    """Returns the first `count` rows, with equally many of each source."""
    parts = ([pair for pair in pairs if pair.source == source][: count // len(sources)] for source in sources)
    return [*itertools.chain(*parts)]


def with_swaps(pairs: Sequence[Pair]) -> list[Pair]:
    """Returns the rows, of which every fifth has the answer of the fifth before it."""
    return [pair if index % 5 else pair._replace(answer=pairs[index - 5].answer) for index, pair in enumerate(pairs)]


def pool_and_targets(folder: Path) -> tuple[list[Pair], dict[str, list[Pair]]]:
    """Returns the pool, and each target's rows. They share no text, and the pool lacks one source altogether."""
    for_pool, for_targets = halves(read_pairs(folder), 0)
    pool = [pair for pair in for_pool if pair.source != _ABSENT][:_POOL_ROWS]
    return pool, {name: of_sources(for_targets, sources, _TARGET_ROWS) for name, sources in TARGETS.items()}
