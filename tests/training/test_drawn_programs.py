"""A network, dtypes, a batch type, a method and a micro-batch size, drawn together and held against plain autograd."""

import copy
import dataclasses
import random
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from support.problems import Backbone, Blobs, blobs, trainer
from support.references import flat_parameters, relative_error
from torch import nn

import bilevel_lightning as bl

Pair = namedtuple("Pair", "values offset")


@dataclasses.dataclass(frozen=True)
class Frozen:
    values: torch.Tensor
    offset: torch.Tensor


class Slotted:
    __slots__ = ("offset", "values")

    def __init__(self, values, offset):
        self.values, self.offset = values, offset


HOLDERS = [dict, Pair, Frozen, Slotted, SimpleNamespace]


def content(held):
    values, offset = (held["values"], held["offset"]) if isinstance(held, dict) else (held.values, held.offset)
    return values.add_(offset)  # in place, as users do


class Network(nn.Module):
    """A frozen base of any type, and trainable layers on top of it."""

    def __init__(self, kind, base_dtype):
        super().__init__()
        self.kind, self.base = kind, nn.Linear(4, 6).requires_grad_(False).to(base_dtype)
        self.table, self.norm = nn.Embedding(2, 6, sparse=kind == "sparse"), nn.LayerNorm(6)
        self.cell, self.out = nn.GRU(3, 3, batch_first=True), nn.Linear(6, 3)

    def forward(self, held):
        inputs = content(held)
        hidden = self.base(inputs.to(self.base.weight.dtype)).to(self.out.weight.dtype)
        if self.kind == "recurrent":
            hidden = self.cell(hidden.view(-1, 2, 3))[0].flatten(1)
        return self.out(self.norm(hidden + self.table((inputs[:, 0] > 0).long())).tanh())


def query_loss(method, network, holder, episode):
    """Returns one episode's query loss, by the method's formula."""
    support, targets, query, wanted = episode
    weights = {name: weight for name, weight in network.named_parameters() if weight.requires_grad}

    def run(inputs):
        return torch.func.functional_call(network, weights, (holder(values=inputs.clone(), offset=0 * inputs + 0.5),))

    if method == "maml":
        for _ in range(2):
            loss = F.cross_entropy(run(support), targets)
            slopes = torch.autograd.grad(loss, [*weights.values()], create_graph=True, materialize_grads=True)
            weights = {name: weights[name] - 0.3 * slope for name, slope in zip(weights, slopes, strict=True)}
        return F.cross_entropy(run(query), wanted)
    known, asked = F.normalize(run(support)), F.normalize(run(query))
    if method == "protonet":
        centres = torch.stack([known[targets == label].mean(0) for label in range(3)])
        return F.cross_entropy(-3 * (asked[:, None] - centres).square().sum(2), wanted)
    head = known.new_zeros(3, 3, requires_grad=True)
    for _ in range(2):
        head = head - 0.6 * torch.autograd.grad(F.cross_entropy(known @ head, targets), head, create_graph=True)[0]
    return F.cross_entropy(6 * asked @ head, wanted)


METHODS = {
    "maml": lambda: bl.MAML(2, 0.3, head=False),
    "protonet": lambda: bl.ProtoNet(learn_scale=False),
    "anil": lambda: bl.ANIL(2, 0.2, learn_scale=False),
}


@pytest.mark.parametrize("seed", range(16))
def test_the_gradient_is_that_of_plain_autograd(seed):
    draw = random.Random(seed)
    kind, holder = draw.choice(["plain", "sparse", "recurrent"]), draw.choice(HOLDERS)
    base_dtype, method = draw.choice([torch.float32, torch.bfloat16]), draw.choice([*METHODS])
    network, labels, episodes = Network(kind, base_dtype), torch.arange(3).repeat(2), []
    reference = copy.deepcopy(network)
    reference.table.sparse = False

    def sampler(_):
        episodes.append(bl.Episode(torch.randn(6, 4), labels, torch.randn(6, 4), labels))
        support, query = (holder(values=inputs.clone(), offset=0 * inputs + 0.5) for inputs in episodes[-1][::2])
        return bl.Episode(support, labels, query, labels)

    solver = bl.AdaVSPAG(upper_lr=1.0, large_batch=3, period=1, mirror=bl.Euclidean(), micro_batch=draw.randint(1, 3))
    model = bl.EpisodicModule(network, METHODS[method](), solver)
    trainer(limit_val_batches=0).fit(model, datamodule=bl.EpisodicData(sampler))
    loss = sum(query_loss(method, reference, holder, episode) for episode in episodes[:3]) / 3
    weights = [weight for weight in reference.parameters() if weight.requires_grad]
    wanted = torch.cat([part.flatten() for part in torch.autograd.grad(loss, weights, materialize_grads=True)])
    tolerance = 1e-4 if base_dtype == torch.float32 else 5e-3  # its rounding depends on the batch
    assert relative_error(flat_parameters(reference) - flat_parameters(network), wanted) < tolerance
    assert network.base.weight.dtype == base_dtype


class Regression(bl.BilevelModule):
    def __init__(self, solver, base_dtype=torch.float32):
        torch.manual_seed(0)
        super().__init__(nn.ParameterList([torch.zeros(())]), Network("plain", base_dtype), solver)
        self.targets = []

    def upper_loss(self, batch):
        self.targets.append(batch[1])
        return F.mse_loss(self.lower(batch[0]), batch[1])

    def lower_loss(self, batch):
        return self.upper_loss(batch) + self.upper[0].exp() * self.lower.out.weight.square().sum()


def rows_in(holder, noise=0.0, **settings):
    generator = torch.Generator().manual_seed(0)
    rows = [(torch.randn(4, generator=generator), 1000.25 + torch.arange(3.0)) for _ in range(9)]

    def collate(samples):
        inputs, targets = map(torch.stack, zip(*samples, strict=True))
        shift = noise * (torch.rand(()) + random.random() + np.random.rand())
        return holder(values=inputs, offset=0 * inputs + 0.5 + shift), targets

    return bl.BilevelData(rows, rows, collate_fn=collate, **settings)


def learnt(data, steps=3, model=None, **settings):
    model = model or Regression(bl.AdaVSPAG(lower_lr=1e-4, large_batch=6, small_batch=3, period=2, micro_batch=4))
    trainer(steps, limit_val_batches=0, **settings).fit(model, datamodule=data)
    return flat_parameters(model)


@pytest.mark.parametrize("holder", HOLDERS[1:])
def test_any_batch_is_converted_and_protected_as_a_dict_is(holder):
    assert torch.equal(learnt(rows_in(holder), precision="64-true"), learnt(rows_in(dict), precision="64-true"))


def test_targets_keep_their_digits_beside_a_bfloat16_base():
    model = Regression(bl.AdaVSPAG(lower_lr=1e-4), torch.bfloat16)
    trainer().fit(model, datamodule=rows_in(dict))
    assert {float(targets[0, 0]) for targets in model.targets} == {1000.25}


def test_a_random_collate_function_follows_the_step_alone():
    first = learnt(rows_in(dict, noise=1.0))
    random.seed(5), np.random.seed(5)
    assert torch.equal(first, learnt(rows_in(dict, noise=1.0, num_workers=1)))
    assert not torch.equal(first, learnt(rows_in(dict)))


@pytest.mark.parametrize("hook", ["on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer"])
def test_a_transfer_hook_gets_the_users_batch(hook):
    def unshifted(batch, *_):
        return dataclasses.replace(batch[0], offset=batch[0].offset - 1), batch[1]

    data = rows_in(lambda values, offset: Frozen(values, offset + 1))
    setattr(data, hook, unshifted)
    assert torch.equal(learnt(data), learnt(rows_in(Frozen)))


def test_accumulation_gives_the_steps_of_the_larger_batch():
    def solver(size):
        return bl.AdaVSPAG(lower_lr=1e-4, large_batch=2 * size, small_batch=size, period=2, lower_steps=2)

    model = Regression(solver(2))
    found = learnt(rows_in(dict), model=model, accumulate_grad_batches=2, precision="64-true")
    torch.testing.assert_close(found, learnt(rows_in(dict), model=Regression(solver(4)), precision="64-true"))
    assert max(map(len, model.targets)) == 4 and model.trainer.accumulate_grad_batches == 2


def test_threads_end_as_they_do_alone():
    models = [bl.EpisodicModule(Backbone(), method) for method in (bl.MAML(), bl.LogisticHead())]
    alone, episodes = copy.deepcopy(models), [blobs(np.random.default_rng(seed))[:3] for seed in range(8)]

    def fitted(model):
        trainer(4, limit_val_batches=0).fit(model, datamodule=Blobs())
        return flat_parameters(model)

    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close([*pool.map(fitted, models)], [*map(fitted, alone)], rtol=0, atol=0)
        together = [*pool.map(lambda episode: models[0](*episode), episodes)]
    torch.testing.assert_close(together, [alone[0](*episode) for episode in episodes], rtol=0, atol=0)
    assert all(layer.training for layer in models[0].modules())
