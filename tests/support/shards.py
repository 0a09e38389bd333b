"""Trains every scenario on N shards, or with 0 on none: `python -m support.shards N [ACCELERATOR [M [NAME ...]]]`.

Each is also resumed in mid-period, from the checkpoint of the run on M shards.
"""

import sys
from dataclasses import dataclass
from pathlib import Path

import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins import DoublePrecision
from lightning.pytorch.strategies import ModelParallelStrategy
from torch import nn
from torch.distributed.tensor import DTensor

import bilevel_lightning as bl
from bilevel_lightning.core.vectors import LONG
from bilevel_tasks import FEAT, Conv4, NoData, Toy

from .baselines import BASELINES, Barrier
from .problems import Backbone, Blobs, NoisyData, Reweighted, Tokens, blobs, padded_tokens, trainer

# Three workers divide neither these batches nor the layers' sizes, and some get no sample, or no row of a layer.
SAMPLES = {"large_batch": 13, "small_batch": 2, "period": 2, "micro_batch": 4}
ADAM = bl.TorchOptimizer("AdamW", {"eps": 1e-3})


def differences(rank=3, **settings):
    return bl.Projection(0.5, rank=rank, products="difference", **settings)


class Block(nn.Module):
    def __init__(self):
        super().__init__()
        self.first, self.second, self.gain = nn.Linear(5, 2), nn.Linear(2, 5), nn.Parameter(torch.tensor(0.7))

    def reset_parameters(self):
        nn.init.uniform_(self.gain)

    def forward(self, inputs):
        return (inputs + self.gain * self.second(self.first(inputs).tanh())).view(-1, 5)


class Network(nn.Module):
    """Blocks with a scalar each, whose outputs are views and are changed in place; tied, frozen and unused layers."""

    def __init__(self):
        super().__init__()
        self.embed, self.blocks, self.out = nn.Linear(6, 5), nn.ModuleList([Block(), Block()]), nn.Linear(5, 3)
        self.tied = nn.Sequential(nn.Linear(5, 5), nn.Tanh(), nn.Linear(5, 5))
        self.tied[2].weight, self.unused = self.tied[0].weight, nn.Linear(1, 1)
        self.blocks[0].first.bias.requires_grad_(False)

    def forward(self, inputs):
        states = self.embed(inputs)
        for block in self.blocks:
            states = block(states).mul_(0.9)
        return self.out(self.tied(states))


class Penalised(Reweighted):
    """Its loss reads the weights itself, those of the blocks too."""

    def lower_loss(self, batch):
        squares = sum(weight.square().sum() for weight in self.lower.parameters())
        return (
            super().lower_loss(batch)
            + 0.1 * self.upper[0][0].exp() * squares
            + self.lower.blocks[1].first.weight.T[0, 1]
        )


def shared(solver, network=Network, kind=Reweighted):
    return lambda: (kind(solver, network()), NoisyData())


def episodic(method, network=Backbone, data=Blobs, **settings):
    sizes = {"large_batch": 4, "small_batch": 1, "period": 2, "projection": bl.Projection(0.05, rank=4)}
    return lambda: (bl.EpisodicModule(network(), method(), bl.AdaVSPAG(**sizes | settings)), data())


def images(rng):
    """The number of ways varies."""
    episode = blobs(rng, ways=int(rng.integers(2, 4)))
    grow = lambda inputs: (inputs[:, :, None] * torch.arange(43)).sin().flatten(1)[:, :256].view(-1, 1, 16, 16)  # noqa: E731
    return episode._replace(support_inputs=grow(episode.support_inputs), query_inputs=grow(episode.query_inputs))


def small():
    return nn.Sequential(nn.Linear(6, 3))


def wide():
    return nn.Sequential(nn.Linear(6, LONG // 10 + 1), nn.Tanh(), nn.Linear(LONG // 10 + 1, 3))


SCENARIOS = {
    "recursion": shared(bl.AdaVSPAG(**SAMPLES, carry="auto", projection=differences(warm=True), output="random")),
    "adam, recomputed": shared(
        bl.AdaVSPAG(
            **SAMPLES,
            groups=[bl.Group("*.gain", 0.5), bl.Group("*.weight", 2, 0.1)],
            lower_steps=2,
            lower_mirror=ADAM,
            projection=differences(keep=2),
        )
    ),
    "penalty": shared(
        bl.AdaVSPAG(**SAMPLES, mirror=bl.Adagrad(), projection=differences(2, central=False, radius=1e-4)),
        kind=Penalised,
    ),
    "meta": shared(bl.LowerOnly(lower_steps=2, plain_batch=5), lambda: bl.on_meta(Network)),
    "long vectors": shared(
        bl.AdaVSPAG(**SAMPLES, mirror=bl.Euclidean(), lower_lr="auto", projection=differences(2)), wide
    ),
    "scalars, dense": lambda: (Toy(bl.AdaPAG(projection=differences(None), mirror=ADAM)), NoData()),
    "tokens": lambda: (Tokens(bl.AdaVSPAG(**SAMPLES, projection=differences(1))), padded_tokens()),
    "own solver": shared(Barrier()),
    **{
        name: shared(BASELINES[name](differences(2)), small)
        for name in ("BOME", "V-PBSGD", "GALET", "VRMSGBiO", "VRBiAdam")
    },
    "logistic": episodic(lambda: bl.LogisticHead(learn_penalty=True), momentum=0.5, regularizer=bl.L1()),
    "feat": episodic(FEAT, mirror=ADAM),
    "anil": episodic(bl.ANIL, mirror=ADAM),
    "protonet": episodic(
        bl.ProtoNet,
        lambda: Conv4(width=4, skip=True),
        lambda: bl.EpisodicData(images, images, images, val_episodes=2, test_episodes=4),
    ),
}


@dataclass
class Runs:
    shards: int
    accelerator: str

    def trainer(self, name, **settings):
        strategy = (
            bl.Sharded(["blocks.*"], activation_checkpointing=True) if "recomputed" in name else ModelParallelStrategy()
        )
        settings |= {"strategy": strategy, "devices": self.shards} if self.shards else {"devices": 1}
        return trainer(
            5,
            plugins=DoublePrecision(),
            accelerator=self.accelerator,
            num_sanity_val_steps=0,
            gradient_clip_val=0.5,
            **settings,
        )

    def fit(self, name, start=None, **settings):
        torch.manual_seed(0)
        model, data = SCENARIOS[name]()
        run = self.trainer(name, **settings)
        run.fit(model, datamodule=data, ckpt_path=start)
        if start is None and data.has_test():
            run.test(model, datamodule=data, verbose=False)
        weights = model.state_dict()
        return {
            "weights": {
                key: value.full_tensor() if isinstance(value, DTensor) else value for key, value in weights.items()
            },
            "results": {
                key: value
                for key, value in model.run_record.results.items()
                if "system" not in key and "seconds" not in key
            },
            "held": sum(
                (value.to_local() if isinstance(value, DTensor) else value).numel() for value in weights.values()
            ),
            "rank": run.global_rank,
        }


def main(shards, accelerator="cpu", source=None, *names):
    runs, outcomes = Runs(int(shards), accelerator), {}
    for name in names or SCENARIOS:
        saver = ModelCheckpoint(f"{shards}/{name}", "{step}", every_n_train_steps=3, save_top_k=-1)
        outcomes[name] = runs.fit(name, enable_checkpointing=True, callbacks=[saver])
        outcomes[name]["resumed"] = source and runs.fit(name, f"{source}/{name}/step=3.ckpt")["weights"]
    torch.save(outcomes, Path(f"{shards}-{outcomes[name]['rank']}.pt"))


if __name__ == "__main__":
    main(*sys.argv[1:])
