"""ImageNet's number of made-up JPEGs as tar shards and as Parquet: the start of a run, its memory, and the reading."""

import io
import itertools
import json
import shutil
import statistics
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import torch
from PIL import Image
from torch.utils.data import DataLoader, Dataset

from .common import Options, bare_trainer, bundled, fit_command, table

IMAGES, CLASSES, SHARD_IMAGES, GROUP_ROWS = 1_280_000, 1000, 10_000, 1000
POOL, SIZE = 256, 126
STEPS, LOADER_PROCESSES, EPISODE_IMAGES, SECONDS, TURNS = 100, 2, 120, 2.0, 7
NARROW: dict[str, Any] = {
    "model.backbone": {"class_path": "bilevel_tasks.Conv4", "init_args": {"channels": 3, "width": 2}}
}
NARROW |= {"model.solver.period": 1, "model.solver.large_batch": 1}
NARROW |= {"model.solver.small_batch": 1, "data.val_episodes": 2, "data.test_episodes": 2}

Read = Callable[[int], bytes]


def jpeg_pool() -> list[bytes]:
    """Smooth pictures of 160×120 pixels, of about 3.5 KB each. A photograph of ImageNet has 30 times the bytes."""
    rng, pool = np.random.default_rng(0), []
    for _ in range(POOL):
        picture = Image.fromarray(rng.integers(0, 256, (7, 9, 3), np.uint8)).resize(
            (160, 120), Image.Resampling.BICUBIC
        )
        picture.save(content := io.BytesIO(), "JPEG", quality=85)
        pool.append(content.getvalue())
    return pool


def shards_of(count: int) -> Iterator[list[tuple[bytes, bytes, int]]]:
    """The key, the JPEG and the label of each shard's samples. The key ends the JPEG, so that no two are equal."""
    pool, labels = jpeg_pool(), np.random.default_rng(0).permutation(count) % CLASSES
    for start in range(0, count, SHARD_IMAGES):
        numbered = enumerate(labels[start : start + SHARD_IMAGES].tolist(), start)
        yield [(key := b"%08d" % number, pool[number % POOL] + key, label) for number, label in numbered]


def write_tars(folder: Path, count: int) -> dict[str, tuple[Read, int]]:
    """Writes the shards, and returns a plain reader that knows the offsets, with the number of its images."""
    templates, places, paths = dict[tuple[str, int], tuple[bytes, bytes, int]](), list[np.ndarray](), list[Path]()

    def member(key: bytes, suffix: str, content: bytes) -> bytes:
        """`tarfile` makes one header for each size, into which the key and the checksum are put."""
        if (kind := (suffix, len(content))) not in templates:
            info = tarfile.TarInfo("0" * len(key) + suffix)
            info.size = len(content)
            header = info.tobuf(tarfile.USTAR_FORMAT)
            templates[kind] = header[len(key) : 148], header[154:], int(header[148:154], 8) - sum(header[: len(key)])
        before, after, checksum = templates[kind]
        return b"".join([key, before, b"%06o" % (checksum + sum(key)), after, content, bytes(-len(content) % 512)])

    for shard, samples in enumerate(shards_of(count)):
        entries = [member(key, ".jpg", jpeg) + member(key, ".cls", b"%d" % label) for key, jpeg, label in samples]
        paths.append(folder / f"train-{shard:04}.tar")
        with paths[-1].open("wb") as file:
            file.writelines([*entries, bytes(1024)])
        offsets = np.cumsum([512, *map(len, entries[:-1])])
        places.append(np.stack([offsets, [len(jpeg) for _, jpeg, _ in samples]], 1))

    def read(row: int) -> bytes:
        offset, size = places[row // SHARD_IMAGES][row % SHARD_IMAGES].tolist()
        with paths[row // SHARD_IMAGES].open("rb", buffering=0) as file:
            file.seek(offset)
            return file.read(size)

    return {"by known offsets": (read, count)}


def write_parquet(folder: Path, count: int) -> dict[str, tuple[Read, int]]:
    """Writes the files with pyarrow's default compression and encoding, and returns two plain readers."""
    paths = list[Path]()
    for shard, samples in enumerate(shards_of(count)):
        keys, jpegs, labels = zip(*samples, strict=True)
        names = [f"{key.decode()}.jpg" for key in keys]
        images = pa.StructArray.from_arrays([pa.array(jpegs), pa.array(names)], ["bytes", "path"])
        paths.append(folder / f"train-{shard:05}-of-{-(-count // SHARD_IMAGES):05}.parquet")
        pq.write_table(pa.table({"image": images, "label": labels}), paths[-1], row_group_size=GROUP_ROWS)
    footers, in_memory = [*map(pq.read_metadata, paths)], images.field("bytes")

    def by_row_group(row: int) -> bytes:
        shard, (group, position) = row // SHARD_IMAGES, divmod(row % SHARD_IMAGES, GROUP_ROWS)
        with pq.ParquetFile(paths[shard], metadata=footers[shard], pre_buffer=False) as file:
            return file.read_row_group(group, ["image.bytes"], use_threads=False)[0][position]["bytes"].as_py()

    return {
        "by row groups": (by_row_group, count),
        "from an Arrow copy in memory": (lambda row: in_memory[row].as_py(), len(in_memory)),
    }


class Plain(Dataset[torch.Tensor]):
    """Decodes and resizes as the data module does, with Pillow alone."""

    def __init__(self, read: Read, count: int) -> None:
        self._read, self._count = read, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, row: int) -> torch.Tensor:
        image = Image.open(io.BytesIO(self._read(row))).convert("RGB").resize((SIZE, SIZE), Image.Resampling.LANCZOS)
        return torch.from_numpy(np.array(image)).permute(2, 0, 1)


def rate(batches: Iterable[Any]) -> float:
    """Images a second, once the loader's processes have started. Their batches come in rounds, so whole ones count."""
    iterator, count = iter(batches), 0
    for _ in range(LOADER_PROCESSES):
        next(iterator)
    start = time.perf_counter()
    while time.perf_counter() - start < SECONDS:
        count += sum(1 for _ in itertools.islice(iterator, LOADER_PROCESSES))
        end = time.perf_counter()
    return count * EPISODE_IMAGES / (end - start)


def reading_rates(data_settings: dict[str, Any], readers: dict[str, tuple[Read, int]]) -> dict[str, float]:
    """The median over the turns of the data module's own training loader, and of each plain one."""
    model, data = bundled("imagenet", 0, NARROW | data_settings | {"data.num_workers": LOADER_PROCESSES})
    trainer = bare_trainer("cpu", max_steps=10**6)
    trainer.strategy.connect(model)
    model.trainer = data.trainer = trainer
    loaders = {"ours": data.train_dataloader()}
    for name, (read, count) in readers.items():
        rows = torch.utils.data.RandomSampler(plain := Plain(read, count), num_samples=max(count, 10**6))
        loaders[name] = DataLoader(
            plain, EPISODE_IMAGES, sampler=rows, num_workers=LOADER_PROCESSES, multiprocessing_context="fork"
        )
    turns = [{name: rate(loader) for name, loader in loaders.items()} for _ in range(TURNS)]
    return {name: statistics.median(turn[name] for turn in turns) for name in loaders}


def logged_run(folder: Path, data_settings: dict[str, Any], steps: int) -> tuple[float, list[float]]:
    """The seconds from the command's start to the end of its first step, and its memory after each step."""
    log = {
        "class_path": f"{__package__}.step_log.StepLog",
        "init_args": {"path": str(path := folder.with_suffix(".log"))},
    }
    settings = {
        "data.train_ways": 4,
        "trainer.max_steps": steps,
        "trainer.accelerator": "cpu",
        "trainer.callbacks+": log,
    }
    start = time.time()
    fit_command(folder, "imagenet", NARROW | data_settings | settings | {"data.queries": 1})
    times, memory = zip(*json.loads(path.read_text()), strict=True)
    return times[0] - start, list(memory)


def size_of(folder: Path) -> int:
    return sum(path.stat().st_size for path in folder.iterdir())


def run(options: Options) -> str:
    count, starts, rates = round(IMAGES * options.scale), [], []
    for form, write in (("tar", write_tars), ("Parquet", write_parquet)):
        if not all(word in form for word in options.only):
            continue
        scratch = Path(tempfile.mkdtemp(dir=options.output))
        try:
            (root := scratch / "shards").mkdir()
            readers, settings = write(root, count), {"data.root": root, "data.cache_dir": scratch / "cache"}
            first, _ = logged_run(scratch / "first", settings, 1)
            second, memory = logged_run(scratch / "second", settings, STEPS)
            data_size, own_size = size_of(root), size_of(scratch / "cache")
            levels = ", ".join(f"{memory[step - 1]:.0f}" for step in (STEPS // 10, STEPS // 2, STEPS))
            own = f"{own_size / 1e6:.1f} MB, {own_size / data_size:.2%}"
            starts.append([form, f"{data_size / 1e9:.2f} GB", f"{first:.0f}", f"{second:.0f}", own, levels])
            measured = reading_rates(settings, readers)
            ours = measured.pop("ours")
            rates += [[form, name, f"{ours:.0f}", f"{it:.0f}", f"{ours / it:.2f}×"] for name, it in measured.items()]
        finally:
            shutil.rmtree(scratch)
    start_header = ["Form", "Size", "First step, s", "The next time, s", "Own files"]
    start_header.append(f"MB after {STEPS // 10}, {STEPS // 2} and {STEPS} steps")
    rate_header = ["Form", "The plain DataLoader reads", "Episodes, images/s", "Plain, images/s", "Ratio"]
    return "\n\n".join(
        [f"{count:,} JPEGs in {CLASSES:,} classes.", table(start_header, starts), table(rate_header, rates)]
    )
