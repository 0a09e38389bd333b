"""The files and the words in which a rater gives its results."""

import json
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

import bilevel_lightning as bl

from ...io.records.writing import writer_for
from ..choice import priorities
from ..previews import SHOWN_ROWS, shortened
from .kind import Ratings
from .pool import Pool
from .proxies import Verdict


def write_scores(path: Path, pool: Pool, scores: Tensor, weights: Tensor, labels: Sequence[str] | None) -> None:
    """Writes a line for each row, in the format of the path's suffix."""

    def rows() -> Iterator[list[Any]]:
        for index, (item, score, weight) in enumerate(
            zip(pool.items(range(len(pool))), scores.numpy(), weights.numpy(), strict=True)
        ):
            cells = [index, float(f"{score:.7g}"), shortened(item.text), float(f"{weight:.7g}")]
            yield cells if labels is None else [*cells, item.answer, labels[index]]

    writer = writer_for(path)(
        path, ["row", "score", "text", "weight", *(["label", "believed_label"] if labels else [])]
    )
    writer.prepare(rows())
    writer.write(rows())


def save_ratings(
    folder: Path,
    pool: Pool,
    verdict: Verdict,
    ratings: Ratings,
    labels: Sequence[str] | None,
    signals: dict[str, float],
) -> list[Path]:
    """Writes `scores.csv`, the selection and the report's tables, and returns the first two."""
    table, selected = folder / "scores.csv", folder / f"selected{pool.suffix}"
    count = math.ceil(round(verdict.share * len(pool), 6))
    is_kept = (priorities(*ratings[:3]) < count).numpy()
    pool.write_part(selected, range(count) if count == len(pool) else set(is_kept.nonzero()[0].tolist()))
    write_scores(table, pool, *ratings[:2], labels)
    order, shown = ratings.scores.argsort(stable=True), min(SHOWN_ROWS, max(len(pool) // 2, 1))
    ends = {"The most helpful rows": order[:shown].tolist(), "The most harmful rows": order.flip(0)[:shown].tolist()}
    indices = sorted({index for end in ends.values() for index in end})
    records = {
        index: {"row": index, "score": ratings.scores[index].item(), "text": shortened(item.text)}
        | {"answer": shortened(item.answer)}
        | ({"believed": shortened(labels[index])} if labels else {})
        for index, item in zip(indices, pool.items(indices), strict=True)
    }
    highlights: dict[str, list[dict[str, Any]]] = {title: [records[at] for at in end] for title, end in ends.items()}
    highlights["What each signal counts for"] = [
        {"signal": name, "coefficient": value} for name, value in signals.items()
    ]
    title = (
        "The gain over the whole pool, on held-out target rows" if verdict.gains else "No gain, so no row is weighted"
    )
    highlights[title] = [
        {"measure": name, "gain": estimate.mean, "standard error": estimate.error}
        for name, estimate in verdict.estimates.items()
    ]
    with bl.atomic_write(folder / "highlights.json") as file:
        file.write(json.dumps(highlights, indent=2).encode())
    return [table, selected]


def summary_of(verdict: Verdict, *, chose_share: bool) -> str:
    """Says what the weights gain, and what is selected."""
    loss, accuracy = verdict.estimates["loss"], verdict.estimates.get("accuracy")
    text = f"On held-out target rows, the weights lower the proxy's loss by {loss.mean:.3f} ± {loss.error:.3f}"
    if accuracy is not None:
        text += f", and raise its accuracy by {100 * accuracy.mean:.1f} ± {100 * accuracy.error:.1f} points"
    text += " (standard errors). "
    if not verdict.gains:
        text += "Over all target rows there is no gain beyond chance, so every row gets the weight 1. "
    if verdict.share == 1:
        return (
            text
            + ("No part does clearly better, so the" if verdict.gains and chose_share else "The")
            + " whole pool is kept."
        )
    return text + f"The best {verdict.share:.0%} of the pool is kept."
