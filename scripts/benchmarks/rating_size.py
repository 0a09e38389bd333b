"""The time and the memory of `selection` on made-up pools of up to a million texts, with a tiny random encoder."""

import csv
import resource
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas
import torch
import transformers
from sklearn.metrics import roc_auc_score

from .common import Options, fit_command, in_new_process, recorded, table

SIZES, CLASSES, CLASS_WORDS, LENGTH = (100_000, 300_000, 1_000_000), 8, 40, 8
WORDS = [f"w{number}" for number in range(CLASSES * CLASS_WORDS)]


def write_encoder(folder: Path) -> Path:
    torch.manual_seed(0)
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", "a", "the", "some", *WORDS]
    transformers.BertTokenizer(vocab={token: index for index, token in enumerate(tokens)}).save_pretrained(folder)
    sizes = {"hidden_size": 32, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    transformers.BertModel(transformers.BertConfig(vocab_size=len(tokens), **sizes)).save_pretrained(folder)
    return folder


def write_rows(path: Path, count: int, noise: float) -> np.ndarray:
    """Writes texts whose words belong to their class, and returns which labels are wrong."""
    rng = np.random.default_rng(count)
    truth = rng.integers(CLASSES, size=count)
    labels = np.where(rng.random(count) < noise, rng.integers(CLASSES, size=count), truth)
    words = CLASS_WORDS * truth[:, None] + rng.integers(CLASS_WORDS, size=(count, LENGTH))
    with path.open("w", newline="") as file:
        texts = (" ".join(WORDS[word] for word in row) for row in words)
        csv.writer(file).writerows([("text", "label"), *zip(texts, labels, strict=True)])
    return labels != truth


def _timed(folder: Path, settings: dict[str, object]) -> tuple[float, float]:
    began = time.perf_counter()
    fit_command(folder, "selection", settings)
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024


def measured(options: Options, count: int) -> list[float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        is_wrong, _ = write_rows(folder / "pool.csv", count, 0.3), write_rows(folder / "target.csv", 400, 0.0)
        settings = {"data.train": folder / "pool.csv", "data.target": folder / "target.csv", "data.cache_dir": folder}
        settings |= {"model.pretrained": write_encoder(folder / "encoder"), "trainer.accelerator": options.device}
        seconds, megabytes = in_new_process(_timed, folder / "run", settings | {"trainer.devices": 1})
        return [seconds, megabytes, roc_auc_score(is_wrong, pandas.read_csv(folder / "run/scores.csv").score)]


def run(options: Options) -> str:
    rows = []
    for count in (round(size * options.scale) for size in SIZES):
        if found := recorded(options, f"rating {count} rows", partial(measured, options, count)):
            rows.append([f"{count:,}", f"{found[0]:.0f}", f"{found[1]:,.0f}", f"{found[2]:.3f}"])
    return table(["Rows", "Seconds", "Peak memory, MB", "AUC"], rows)
