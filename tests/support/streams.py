"""Streams of every kind whose rows say which they are, and a module that records the rows that it trains on."""

import itertools
import json
import os
import random
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import IterableDataset

import bilevel_lightning as bl


def row(number):
    """Has noise from the global generator, as augmentation would."""
    return {"id": number, "x": torch.tensor([number % 7, number % 5]) / 7 + 0.1 * torch.randn(2)}


class Plain(IterableDataset):
    """Has no state. Without a size it is endless. `reads` counts the rows that all streams have made."""

    reads = 0

    def __init__(self, size=None, first=0):
        self.size, self.first = size, first

    def numbers(self, start=0):
        for number in itertools.count(start) if self.size is None else range(start, self.size):
            Plain.reads += 1
            yield self.first + number

    def __iter__(self):
        return map(row, self.numbers())


class Stateful(Plain):
    position = 0

    def __iter__(self):
        for number in self.numbers(self.position):
            self.position += 1
            yield row(number)

    def state_dict(self):
        return {"position": self.position}

    def load_state_dict(self, state):
        self.position = state["position"]


class Lagging(Stateful):
    """Counts a row only when the next is asked for, so its state would repeat one."""

    def __iter__(self):
        for number in self.numbers(self.position):
            yield row(number)
            self.position += 1


class Shuffled(Plain):
    def __iter__(self):
        return map(row, torch.randperm(self.size).tolist())


class Unseeded(Plain):
    def __iter__(self):
        return map(row, random.Random().sample(range(self.size), self.size))


class Uneven(Plain):
    """Divides itself, and gives worker 1 only `few` rows."""

    def __init__(self, size, few):
        super().__init__(size)
        self.few = few

    def __iter__(self):
        return map(row, range(self.few) if dist.get_rank() else range(self.few, self.size))


class RunsDry(IterableDataset):
    """Cannot be read again, and has far fewer rows on the worker `rank`."""

    def __init__(self, rank):
        def rows():
            yield from map(row, range(1000, 1070) if dist.get_rank() == rank else range(1000))

        self.rows = rows()

    def __iter__(self):
        return self.rows


def hugging_face(size, shards=1):
    os.environ.update(HF_DATASETS_OFFLINE="1", HF_UPDATE_DOWNLOAD_COUNTS="0")
    import datasets

    columns = {"id": list(range(size)), "x": [[number % 7 / 7, number % 5 / 7] for number in range(size)]}
    return datasets.Dataset.from_dict(columns).to_iterable_dataset(shards).with_format("torch")


class Recorder(bl.BilevelModule):
    """`seen` has the ids of each step's batches on this worker, by the step and the batch's name."""

    def __init__(self, solver: bl.Solver | None = None):
        sizes = {"large_batch": 22, "small_batch": 7, "period": 2, "micro_batch": 8}
        solver = solver or bl.AdaVSPAG(**sizes, lower_lr=0.05, projection=bl.Projection(rank=1, probes=0))
        lower = nn.Linear(2, 1)
        nn.init.constant_(lower.weight, 0.3), nn.init.zeros_(lower.bias)
        super().__init__(nn.ParameterList([torch.zeros(())]), lower, solver)
        self.seen = {}

    def upper_loss(self, batch):
        return (self.lower(batch["x"]).squeeze(1) - batch["id"] % 3).square().mean()

    def lower_loss(self, batch):
        return self.upper_loss(batch) + self.upper[0].exp() * self.lower.weight.square().sum()

    def metrics(self, batch):
        return {"id": batch["id"].double().mean()}

    def on_train_batch_start(self, batch, _):
        self.seen[self.global_step] = seen = {name: [] for name in batch.shares}
        for name, share in batch.shares.items():
            for keys, size in zip(share.parts, share.sizes, strict=True):
                seen[name] += share.read(keys, share.seed)["id"].tolist()[:size]

    def ids(self, name="lower"):
        return [number for step in self.seen.values() for number in step[name]]


class StreamedData(bl.BilevelData):
    """A stream with a state, one without, and a test stream whose last batch leaves a worker idle."""

    def __init__(self, num_workers: int = 0, uneven: bool = False):
        upper = Uneven(60, 5) if uneven else Shuffled(60)
        super().__init__(Stateful(150), upper, test=Stateful(17), num_workers=num_workers)


class DryingData(bl.BilevelData):
    def __init__(self, rank: int):
        super().__init__(RunsDry(rank), Plain(9))


class Sentences(IterableDataset):
    """Documents of many lengths, made of these letters."""

    def __init__(self, letters: str, size: int = 40):
        self.letters, self.size, self.position = letters, size, 0

    def __iter__(self):
        while self.position < self.size:
            self.position += 1
            rng = random.Random(self.position)
            yield {"text": "".join(rng.choices(self.letters + " ", k=rng.randrange(90)))}

    def state_dict(self):
        return {"position": self.position}

    def load_state_dict(self, state):
        self.position = state["position"]


def on_two_workers():
    """Trains on streams of several kinds, and writes what this worker read, or the error."""
    from .problems import trainer

    def fit(lower, steps=6, val=None, strategy="ddp", resume=None):
        model, fitter = Recorder(), trainer(steps, devices=2, strategy=strategy)
        if strategy != "ddp":
            projection = bl.Projection(rank=1, probes=0, products="difference")
            model = Recorder(bl.AdaVSPAG(large_batch=3, period=1, micro_batch=1, lower_lr=0.05, projection=projection))
        try:
            fitter.fit(model, bl.BilevelData(lower, Plain(30), val or Plain(17)), ckpt_path=resume)
        except bl.BilevelError as error:
            return str(error)
        if isinstance(lower, Plain):
            fitter.save_checkpoint(f"{type(lower).__name__}.ckpt")
        return {"ids": model.ids(), "val": model.run_record.results["val/id"]}

    found = {"whole": fit(Stateful(200)), "own": fit(Uneven(200, 3), val=Uneven(41, 3)), "none": fit(Uneven(200, 0))}
    found["shards"] = fit(hugging_face(200, 4))
    found["odd shards"] = fit(hugging_face(200, 3))
    found["skipped"] = fit(hugging_face(200, 4).skip(20))
    found["empty shard"] = fit(hugging_face(200, 2).filter(lambda sample: sample["id"] < 100))
    from datasets.distributed import split_dataset_by_node

    found["split"] = fit(split_dataset_by_node(hugging_face(200, 4), dist.get_rank(), 2))
    found["sharded"] = fit(Plain(200), val=Uneven(7, 1), strategy=bl.Sharded())
    found["resumed"] = fit(Plain(200), 8, strategy=bl.Sharded(), resume="Plain.ckpt")
    Path(f"worker-{dist.get_rank()}.json").write_text(json.dumps(found))
