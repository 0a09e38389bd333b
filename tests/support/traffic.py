"""Runs for `test_traffic.py`, on N real processes: `python -m support.traffic PART N`."""

import sys

import torch
import torch.distributed as dist
from torch import nn

import bilevel_lightning as bl
from bilevel_lightning.parallel import buckets, collectives

from .problems import Blobs, NoisyData, Reweighted, trainer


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
    collectives._PACKED_ELEMENTS, buckets.BUCKET_ELEMENTS, all_reduce, early = 50, 20, dist.all_reduce, []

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


if __name__ == "__main__":
    part, count = sys.argv[1], int(sys.argv[2])
    outcomes = globals()[part](count)
    torch.save(outcomes, f"{part}-{count}-{dist.get_rank() if dist.is_initialized() else 0}.pt")
