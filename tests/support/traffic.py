"""Runs for `test_traffic.py`, on N real processes: `python -m support.traffic PART N`."""

import copy
import sys

import torch
import torch.distributed as dist
from lightning.pytorch.plugins import DoublePrecision
from torch import nn
from torch.distributed.tensor import DTensor

import bilevel_lightning as bl
from bilevel_lightning.core import devices
from bilevel_lightning.parallel import collectives

from .problems import Blobs, NoisyData, Reweighted, trainer
from .shards import SCENARIOS


class Branching(nn.Module):
    """Its third layer serves only some batches, so the workers' passes reach different parameters."""

    def __init__(self):
        super().__init__()
        self.first, self.second, self.rare, self.last = (nn.Linear(6, 6) for _ in range(4))

    def forward(self, inputs):
        hidden = self.second(self.first(inputs).tanh())
        if (chosen := inputs[:, :1] > 1.5).any():
            hidden = hidden + chosen * self.rare(hidden)
        return self.last(hidden.tanh())[:, :3]


def overlap(workers):
    """Batches of one leave a worker without a sample, and odd ones give the two different numbers of passes."""
    collectives._PACKED_ELEMENTS, collectives.BUCKET_ELEMENTS, all_reduce, early = 50, 20, dist.all_reduce, []

    def watched(*arguments, **named):
        early.append(torch._C._current_graph_task_id() != -1)
        return all_reduce(*arguments, **named)

    dist.all_reduce, found = watched, {}
    episodes = bl.AdaVSPAG(
        large_batch=5, small_batch=1, period=3, micro_batch=2, projection=bl.Projection(0.05, rank=3)
    )
    samples = bl.AdaVSPAG(large_batch=9, period=1, lower_steps=3, micro_batch=4, projection=bl.Projection(0.5, rank=2))
    problems = {
        "episodes": lambda: (bl.EpisodicModule(Branching(), solver=episodes), Blobs()),
        "plain steps": lambda: (Reweighted(samples, Branching()), NoisyData()),
    }
    for name, build in problems.items():
        torch.manual_seed(0)
        early.clear()
        model, data = build()
        # A `Run` also asks for signals before each pass, on the same group.
        run = trainer(4, devices=workers, precision="64-true", default_root_dir=f"{name}-{workers}")
        bl.Run().fit(run, model, data)
        found[name] = {
            "weights": bl.read_checkpoint(f"{name}-{workers}/last.ckpt")["state_dict"],
            "sent early": sum(early),
        }
    return found


def _sharded(name, workers, strategy, start=None, **settings):
    torch.manual_seed(0)
    model, data = SCENARIOS[name]()
    settings = {"plugins": DoublePrecision(), "strategy": strategy if workers > 1 else "auto"} | settings
    run = trainer(3 if start is None else 4, devices=workers, **settings)
    run.fit(model, datamodule=data, ckpt_path=start)
    if start is None:
        run.save_checkpoint(f"{name}-{workers}.ckpt")
    weights = model.state_dict()
    held = sum((value.to_local() if isinstance(value, DTensor) else value).numel() for value in weights.values())
    whole = {key: value.full_tensor() if isinstance(value, DTensor) else value for key, value in weights.items()}
    return {"weights": whole, "held": held, "bytes": model.run_record.diagnostics.latest["system/collective_bytes"]}


def replicas(workers):
    """Two copies of two shards each. One worker resumes what four have stored, so it runs after them."""
    found = {}
    for name in ("penalty", "adam, recomputed", "logistic"):
        found[name] = _sharded(name, workers, bl.Sharded(shards=2))
        found[name]["resumed"] = _sharded(name, workers, bl.Sharded(shards=2), f"{name}-4.ckpt")["weights"]
    return found


def sizes(workers):
    """Plain steps of three passes on each worker, whose layers are all in blocks."""
    solver = bl.LowerOnly(lower_lr=0.1, lower_steps=1, plain_batch=12, micro_batch=2, lower_mirror=bl.Euclidean())
    torch.manual_seed(0)
    layers = nn.Sequential(nn.Linear(6, 100), nn.Tanh(), nn.Linear(100, 4), nn.LayerNorm(4))
    SCENARIOS["plain"], found = lambda: (Reweighted(solver, copy.deepcopy(layers)), NoisyData()), {}
    for name, precision, budget in (("float32", 32, 2**31), ("bfloat16", "bf16-mixed", 2**31), ("no room", 32, 0)):
        devices._HOST_BUDGET = budget
        strategy = bl.Sharded(["Linear", "LayerNorm"])
        found[name] = _sharded("plain", workers, strategy, plugins=None, precision=precision)
    return found


if __name__ == "__main__":
    part, count = sys.argv[1], int(sys.argv[2])
    outcomes = globals()[part](count)
    torch.save(outcomes, f"{part}-{count}-{dist.get_rank() if dist.is_initialized() else 0}.pt")
