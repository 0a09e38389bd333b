"""Few-shot regression of sine waves (Finn, Abbeel and Levine, 2017), as an example of a custom episodic problem."""

import math
from functools import partial

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

import bilevel_lightning as bl


class Regression(bl.EpisodicModule):
    """An `EpisodicModule` whose losses are mean squared errors. It shows all that a new episodic problem needs.

    Examples:
        >>> model = tasks.Regression(tasks.MLP([1, 16, 8]), bl.RidgeHead(normalize=False, bias=True))
        >>> model(torch.rand(10, 1), torch.rand(10, 1), torch.rand(5, 1)).shape
        torch.Size([5, 1])
    """

    def lower_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return F.mse_loss(outputs, targets)

    def upper_loss(self, outputs: Tensor, targets: Tensor) -> Tensor:
        return F.mse_loss(outputs, targets)


def sine_episode(rng: np.random.Generator, shots: int = 10, queries: int = 50) -> bl.Episode:
    """Returns an episode of points in [−5, 5] on a wave with an amplitude in [0.1, 5] and a phase in [0, π]."""
    inputs = torch.from_numpy(rng.uniform(-5, 5, (shots + queries, 1)))
    targets = rng.uniform(0.1, 5) * torch.sin(inputs - rng.uniform(0, math.pi))
    return bl.Episode(inputs[:shots], targets[:shots], inputs[shots:], targets[shots:])


class Sinusoids(bl.EpisodicData):
    """A data module of episodes on random sine waves, the usual first problem of few-shot regression.

    Args:
        shots: The number of points that the model adapts to. More make the problem easier.
        queries: The number of points on which it is evaluated.
        val_episodes: The number of episodes in each validation.
        test_episodes: The number of episodes in the test.

    Examples:
        >>> trainer = lightning.Trainer(max_steps=2, barebones=True)
        >>> trainer.fit(bl.EpisodicModule(tasks.MLP([1, 16, 8]), bl.RidgeHead()), tasks.Sinusoids(shots=5))
        >>> trainer.global_step
        2
    """

    def __init__(self, shots: int = 10, queries: int = 50, val_episodes: int = 200, test_episodes: int = 1000) -> None:
        with bl.Checks(self) as check:
            check.count(shots=shots, queries=queries)
        sampler = partial(sine_episode, shots=shots, queries=queries)
        super().__init__(sampler, sampler, sampler, val_episodes=val_episodes, test_episodes=test_episodes)
