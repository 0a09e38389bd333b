"""Learns a network that fits any sine wave from ten points, in three gradient steps."""

import lightning
import matplotlib.pyplot as plt
import numpy as np
import torch
from torch import nn

import bilevel_lightning as bl


def wave(rng: np.random.Generator) -> bl.Episode:
    """Returns an episode with ten support points and twenty query points."""
    inputs = torch.tensor(rng.uniform(-5, 5, (30, 1)), dtype=torch.float32)
    targets = rng.uniform(0.5, 2) * torch.sin(inputs - rng.uniform(0, np.pi))
    return bl.Episode(inputs[:10], targets[:10], inputs[10:], targets[10:])


def error_on_new_waves() -> float:
    episodes = [wave(np.random.default_rng(seed)) for seed in range(100)]
    return float(np.mean([(model(*episode[:3]) - episode.query_targets).square().mean() for episode in episodes]))


lightning.seed_everything(0)
network = nn.Sequential(nn.Linear(1, 40), nn.Tanh(), nn.Linear(40, 40), nn.Tanh(), nn.Linear(40, 1))
solver = bl.AdaVSPAG(
    upper_lr=0.01,
    large_batch=16,  # episodes
    micro_batch=16,
    period=1,
    mirror=bl.TorchOptimizer("Adam"),
    schedule=bl.Linear(),
)
model = bl.EpisodicModule(network, bl.MAML(steps=3, lr=0.02, head=False), solver)

before = error_on_new_waves()
lightning.Trainer(max_steps=800, barebones=True).fit(model, bl.EpisodicData(train=wave))
after = error_on_new_waves()
print(f"Mean squared error on new waves: {before:.2f} before meta-training, and {after:.2f} after.")

episode, grid = wave(np.random.default_rng(1000)), torch.linspace(-5, 5, 200)[:, None]
figure, axes = plt.subplots(figsize=(6, 3), layout="constrained")
axes.plot(grid, network(grid).detach(), ":", color="grey", label="before it adapts")
axes.plot(grid, model(episode.support_inputs, episode.support_targets, grid), label="after three steps")
axes.plot(episode.support_inputs, episode.support_targets, "o", label="support")
axes.plot(episode.query_inputs, episode.query_targets, "k.", label="queries")
axes.legend()
figure.savefig("maml_regression.png")
