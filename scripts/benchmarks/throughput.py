"""`predict` on texts of mixed lengths and on camera-sized JPEGs, beside the quickest bare model.

Our time is all from the query's file to its labels. The bare model gets tensors that are ready on the device, in the
batches that waste least. The bound for photographs is the time that all cores need only to decode them, at the least
size that the model needs. On a CPU the model needs the same cores, so there its time is added.
"""

import copy
import csv
import itertools
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.profiler import profile

from bilevel_lightning.episodic.inputs import map_inputs
from bilevel_tasks import Labeller, Pretrained
from bilevel_tasks.pretrained.batches import prepared_batches

from .common import Options, in_new_process, recorded, table
from .labelled_texts import read_rows
from .loops import HEADER, Action, Contest, Timing, Variant, costliest

MODELS = {"texts": "sentence-transformers/all-MiniLM-L6-v2", "photographs": "facebook/dinov2-small"}
CAMERA = 4032, 3024
_ROUNDS = 3


def write_photographs(folder: Path, count: int, size: tuple[int, int] = CAMERA) -> list[Path]:
    """Writes smooth pictures with a sensor's noise, which take about 3 MB each, as a phone's do."""
    folder.mkdir(parents=True, exist_ok=True)
    rng, files = np.random.default_rng(0), [folder / f"{number}.jpg" for number in range(count)]
    for file in files[:4]:
        smooth = Image.fromarray(rng.integers(20, 235, (48, 64, 3), np.uint8)).resize(size, Image.Resampling.BICUBIC)
        noise = rng.integers(0, 10, (*size[::-1], 1), np.uint8)
        Image.fromarray(np.asarray(smooth) + noise).save(file, quality=90)
    for file, earlier in zip(files[4:], itertools.cycle(files[:4])):
        file.hardlink_to(earlier)
    return files


def _write_queries(path: Path, texts: Sequence[str]) -> Path:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["text"], *([text] for text in texts)])
    return path


def _bare(backbone: Pretrained, batches: list[Any], variant: Variant) -> Action:
    """The weights themselves have the variant's type, which is quicker than autocast."""
    dtype, library = torch.bfloat16 if variant.bfloat16 else torch.float32, copy.deepcopy(backbone.library)
    library.network.to(dtype)
    ready = map_inputs(lambda part: part.to(dtype) if part.is_floating_point() else part, batches)
    forward = variant.wrapped(library.features, dynamic=backbone.kind == "texts")

    @torch.no_grad()
    def run() -> None:
        for batch in ready:
            forward(batch)

    return run


def _decoding_seconds(files: Sequence[Path], side: int) -> float:
    began = time.process_time()
    for file in files:
        with Image.open(file) as image:
            image.draft(None, (side, side))
            image.load()
    return (time.process_time() - began) / len(files)


def timing_of(model: str, items: list[Any], contest: Contest) -> Timing:
    """Gives the seconds for one of the `items`, which are texts or the files of images."""
    labeller = Labeller.fit({"one": items[:1], "other": items[1:2]}, model, device=contest.device)
    backbone, are_texts = labeller.backbone, isinstance(items[0], str)
    batches = [batch for _, batch in prepared_batches(backbone.preprocess, items, torch.device(contest.device))]
    batches = map_inputs(lambda part: part.to(contest.device), batches)
    loops = contest.loops(lambda variant: {str(variant): _bare(backbone, batches, variant)})
    with tempfile.TemporaryDirectory() as folder:
        ours = partial(labeller.predict, _write_queries(Path(folder, "query.csv"), items) if are_texts else items)
        ours()
        name = contest.quickest(loops)
        pairs = [(contest.timed(ours), contest.timed(loops[name])) for _ in range(_ROUNDS)]
        with profile() as profiler:
            labeller.predict(items[:64])
    own, bare = (statistics.median(times) / len(items) for times in zip(*pairs, strict=True))
    note = f"{len(items):,} at a time"
    if not are_texts:
        cores = len(os.sched_getaffinity(0))
        decoding = _decoding_seconds(items[:8], backbone.library.image.size) / cores
        bound = bare + decoding if contest.device == "cpu" else max(bare, decoding)
        note += f"; decoding on {cores} cores bounds it at {bound / bare:.2f}"
    return Timing(own, bare, name, note, costliest(profiler, contest.device))


def _texts(options: Options, count: int) -> list[str]:
    """Four short requests to each news article."""
    requests = [text for text, _ in read_rows(options.data / "intents/banking77/train.csv")]
    with (options.data / "noisy/news/pool.csv").open(newline="", encoding="utf-8") as file:
        articles = [row["text"] for row in csv.DictReader(file)]
    rng = np.random.default_rng(0)
    pools = (requests if number % 5 else articles for number in range(count))
    return [pool[rng.integers(len(pool))] for pool in pools]


def _timing(options: Options, kind: str) -> Timing:
    torch.set_num_threads(os.cpu_count() or 1)
    with tempfile.TemporaryDirectory() as folder:
        count = max(round(options.scale * (8192 if kind == "texts" else 256)), 8)
        items = _texts(options, count) if kind == "texts" else write_photographs(Path(folder), count)
        return timing_of(MODELS[kind], items, Contest(options.device))


def _peak_megabytes(options: Options, count: int) -> float:
    query = _write_queries(options.output / "queries.csv", _texts(options, count))
    command = [sys.executable, "-m", "bilevel_lightning", "predict", f"--backbone={MODELS['texts']}"]
    command += [f"--query={query}", f"--support={options.data / 'intents/hwu64/5-shot.csv'}"]
    command += [f"--output={options.output / 'labels.csv'}", f"--device={options.device}"]
    _, status, usage = os.wait4(subprocess.Popen(command).pid, 0)
    if status:
        sys.exit("`predict` failed.")
    return usage.ru_maxrss / 1024


def run(options: Options) -> str:
    rows = []
    for kind, model in MODELS.items():
        if found := recorded(options, f"throughput on {kind}", partial(in_new_process, _timing, options, kind)):
            rows.append([f"`predict`: {kind}, {model.partition('/')[2]}", *Timing(*found).cells()])
    most = round(100_000 * options.scale)
    peaks = recorded(options, "throughput memory", lambda: [_peak_megabytes(options, n) for n in (most // 10, most)])
    memory = (
        f"\n\nThe peak is {peaks[0]:,.0f} MB for a tenth of {most:,} texts, and {peaks[1]:,.0f} for all."
        if peaks
        else ""
    )
    return table(HEADER, rows) + memory
