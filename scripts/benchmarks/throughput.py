"""`predict` on many queries, beside the bare model of its library. Both have two threads."""

import csv
import functools
import itertools
import os
import subprocess
import sys
import time
from pathlib import Path

import torch
from PIL import Image

from .common import Options, recorded, table
from .labelled_texts import read_rows

MODELS = {"texts": "sentence-transformers/all-MiniLM-L6-v2", "images": "timm/resnet18.a1_in1k"}
SIZE = 64  # of the images, which is their own. So the model is quick, and the work around it shows.
COUNTS = {"texts": 100_000, "images": 20_000}


def _sample(options: Options, kind: str, count: int) -> list:
    if kind == "images":
        return [*itertools.islice(itertools.cycle(sorted((options.data / "eurosat").glob("*/*"))), count)]
    texts = [text for text, _ in read_rows(options.data / "intents/hwu64/train.csv")]
    return [*itertools.islice(itertools.cycle(texts), count)]


def _command(options: Options, kind: str, count: int) -> dict[str, float]:
    query, support = options.output / "queries.csv", options.data / "intents/hwu64/5-shot.csv"
    items = [item if kind == "texts" else Path(item).resolve() for item in _sample(options, kind, count)]
    with query.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["text" if kind == "texts" else "path"], *([item] for item in items)])
    if kind == "images":
        support = options.output / "examples.csv"
        files = sorted((options.data / "eurosat").resolve().glob("*/*"))[::100]
        support.write_text("path,label\n" + "".join(f"{file},{file.parent.name}\n" for file in files))
    command = [sys.executable, "-m", "bilevel_lightning", "predict", f"--backbone={MODELS[kind]}", f"--query={query}"]
    command += [f"--support={support}", f"--output={options.output / 'labels.csv'}", f"--device={options.device}"]
    command += [f"--size={SIZE}"] * (kind == "images")
    began, process = time.perf_counter(), subprocess.Popen(command, env=os.environ | {"OMP_NUM_THREADS": "2"})
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit("`predict` failed.")
    return {"seconds": time.perf_counter() - began, "megabytes": usage.ru_maxrss / 1024}


@torch.no_grad()
def _bare_rate(options: Options, kind: str, count: int) -> float:
    torch.set_num_threads(2)
    items = _sample(options, kind, count)
    if kind == "texts":
        from sentence_transformers import SentenceTransformer

        run = functools.partial(SentenceTransformer(MODELS[kind], device=options.device).encode, batch_size=128)
    else:
        import timm

        model = timm.create_model(f"hf-hub:{MODELS[kind]}", True, num_classes=0).eval().to(options.device)
        transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model) | {"input_size": SIZE})

        def run(files: list[Path]) -> None:
            for start in range(0, len(files), 32):
                pixels = torch.stack([transform(Image.open(file)) for file in files[start : start + 32]])
                model(pixels.to(options.device)).cpu()

    began = time.perf_counter()
    run(items)
    return count / (time.perf_counter() - began)


def _measure(options: Options, kind: str) -> list[str]:
    most = round(COUNTS[kind] * options.scale)
    few, many = (_command(options, kind, count) for count in (most // 10, most))
    rate, bare = (most - most // 10) / (many["seconds"] - few["seconds"]), _bare_rate(options, kind, most // 5)
    peaks = f"{few['megabytes']:.0f} and {many['megabytes']:.0f}"
    return [f"{most:,} {kind}", f"{rate:.1f}", f"{bare:.1f}", f"{rate / bare:.2f}", peaks]


def run(options: Options) -> str:
    rows = [recorded(options, f"throughput {kind}", functools.partial(_measure, options, kind)) for kind in MODELS]
    return table(["", "A second", "Bare model", "Ratio", "Peak MB at a tenth and at all"], [*filter(None, rows)])
