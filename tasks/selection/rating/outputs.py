"""The files and the words in which a rater gives its results."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

import bilevel_lightning as bl

from ...io.records.writing import writer_for
from ..previews import SHOWN_ROWS, shortened
from .kind import Item
from .pool import Pool
from .proxies import Verdict


class RatedRows(NamedTuple):
    """Each row's score, which is positive if it harms, its weight, and the label that the rater believes."""

    scores: Tensor
    weights: Tensor
    labels: list[str] | None


def write_scores(path: Path, pool: Pool, rated: RatedRows) -> None:
    """Writes a line for each row, in the format of the path's suffix."""
    scores, weights, labels = rated.scores.numpy(), rated.weights.numpy(), rated.labels

    def rows() -> Iterator[list[Any]]:
        for index, item in enumerate(pool.items(range(len(pool)))):
            text = item.text if pool.kind == "images" else shortened(item.text)
            cells = [index, float(f"{scores[index]:.7g}"), text, float(f"{weights[index]:.7g}")]
            yield cells if labels is None else [*cells, item.answer, labels[index]]

    header = ["row", "score", "text", "weight"] + (["label", "believed_label"] if labels else [])
    writer = writer_for(path)(path, header)
    writer.prepare(rows())
    writer.write(rows())


def save_ratings(
    folder: Path, pool: Pool, rated: RatedRows, is_kept: Tensor, verdict: Verdict, signals: dict[str, float]
) -> list[Path]:
    """Writes `scores.csv`, the selection and the report's tables, and returns the first two."""
    table, selected, labels = folder / "scores.csv", folder / f"selected{pool.suffix}", rated.labels
    pool.write_part(selected, set(is_kept.nonzero()[:, 0].tolist()))
    write_scores(table, pool, rated)

    def text_of(item: Item) -> str:
        return Path(item.text).name if pool.kind == "images" else item.text

    order, shown = rated.scores.argsort(stable=True), min(SHOWN_ROWS, max(len(pool) // 2, 1))
    ends = {"The most helpful rows": order[:shown].tolist(), "The most harmful rows": order.flip(0)[:shown].tolist()}
    indices = sorted({index for end in ends.values() for index in end})
    records = {
        index: {"row": index, "score": rated.scores[index].item(), "text": shortened(text_of(item))}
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
