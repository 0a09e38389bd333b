"""Blocks, networks built on the meta device, and what cannot be sharded. One process is one shard."""

import copy
from dataclasses import dataclass

import pytest
import torch
import torch.distributed as dist
from lightning.pytorch.strategies import ModelParallelStrategy
from support.baselines import Barrier
from support.commands import results, tiny
from support.problems import Backbone, Blobs, NoisyData, Reweighted, trainer
from support.references import flat_parameters
from support.shards import Block, Network, differences
from torch import nn
from torchvision.models import resnet18

import bilevel_lightning as bl
from bilevel_lightning.parallel.blocks import named_blocks, repeated_blocks
from bilevel_tasks import MLP, ByteTransformer


@pytest.fixture(autouse=True)
def _no_group_left():
    yield
    if dist.is_initialized():
        dist.destroy_process_group()


@pytest.mark.parametrize(
    ("network", "names"),
    [
        (ByteTransformer, ["blocks.0", "blocks.1"]),
        (lambda: MLP([2, 3, 4]), 2),
        (resnet18, [f"layer{stage}.{block}" for stage in (1, 2, 3, 4) for block in (0, 1)]),
        (lambda: nn.Sequential(*[nn.Sequential(Block(), Block()) for _ in "ab"]), ["0.0", "0.1", "1.0", "1.1"]),
        (lambda: nn.Sequential(*[nn.Sequential(nn.Linear(1, 1), nn.Linear(1, 1)) for _ in "ab"]), ["0", "1"]),
        (Network, ["blocks.0", "blocks.1"]),  # and not its tied layers
        (lambda: nn.Linear(1, 1), []),
    ],
)
def test_the_repeated_blocks_are_found(network, names):
    found = list(repeated_blocks(network()))
    assert names in (found, len(found))


def test_blocks_are_named_by_class_or_pattern():
    network = Network()
    assert (
        list(named_blocks(network, ["Block"])) == list(named_blocks(network, ["blocks.*"])) == ["blocks.0", "blocks.1"]
    )
    assert list(named_blocks(network, ["*.first", "out"])) == ["blocks.0.first", "blocks.1.first", "out"]
    with pytest.raises(bl.BilevelError, match=r"'Blok', which names no module.*Linear, Block"):
        named_blocks(network, ["Blok"])


def started(lower, module_class=Reweighted):
    model = module_class(lower=lower)
    model.configure_model()
    return model.lower


class Scaled(Network):
    def reset_parameters(self):
        for block in self.blocks:
            nn.init.normal_(block.second.weight, 100)


def test_a_network_on_meta_is_filled_by_its_own_resets_and_what_has_values_stays():
    network = bl.on_meta(Scaled)
    network.out = nn.Linear(5, 3)
    weight, values = network.out.weight, network.out.weight.detach().clone()
    network = started(network)
    assert network.out.weight is weight
    assert torch.equal(weight, values)
    assert network.tied[0].weight is network.tied[2].weight
    assert not network.blocks[0].first.bias.requires_grad
    assert 0.1 < network.embed.weight.std() < 6**-0.5
    assert all(block.second.weight.min() > 90 for block in network.blocks)
    assert not any(map(torch.equal, network.blocks[0].parameters(), network.blocks[1].parameters()))
    assert torch.equal(started(bl.on_meta(Scaled)).embed.weight, network.embed.weight)
    torch.manual_seed(1)
    assert not torch.equal(started(bl.on_meta(Scaled)).embed.weight, network.embed.weight)


def test_one_block_is_in_memory_at_a_time_and_initialize_can_read_a_file():
    stored, most = {f"lower.{name}": value for name, value in ByteTransformer(8, 6).state_dict().items()}, []

    class Loaded(Reweighted):
        def initialize_layer(self, name, layer):
            most.append(sum(weight.numel() for weight in self.lower.parameters() if not weight.is_meta))
            for key, weight in layer.named_parameters(name, recurse=False):
                weight.copy_(stored[key])

    network = started(bl.on_meta(lambda: ByteTransformer(8, 6)), Loaded)
    torch.testing.assert_close(network.state_dict(prefix="lower."), stored, atol=0, rtol=0)
    assert set(most) == {
        len(flat_parameters(network.blocks[0])),
        len(flat_parameters(network)) - len(flat_parameters(network.blocks)),
    }


@pytest.mark.parametrize("tensor", [lambda: nn.Parameter(torch.ones(2)), lambda: nn.Buffer(torch.arange(3))])
def test_a_tensor_that_nothing_fills_is_named(tensor):
    with torch.device("meta"):
        network = nn.Linear(6, 3)
        network.extra = tensor()
    with pytest.raises(bl.BilevelError, match=r"`lower\.extra` was built on the meta device.*`initialize_layer`"):
        started(network)


@pytest.mark.slow
def test_a_config_builds_its_network_on_meta(cli):
    lower = (
        '{"class_path": "bilevel_lightning.on_meta", "init_args": {"build": {"class_path": "support.shards.Network"}}}'
    )
    cli(*tiny("shared", "run", "--config=sharded", "--trainer.max_steps=1", f"--model.lower={lower}"))
    assert f"{results('run')['test/upper_loss']:.4g}" in cli("test", "--ckpt_path=run/best.ckpt").output


def fit(model, strategy=None):
    data = Blobs() if isinstance(model, bl.EpisodicModule) else NoisyData()
    trainer(2, strategy=strategy or bl.Sharded(), devices=1).fit(model, datamodule=data)
    return model


def shared(kind=Reweighted, **settings):
    return kind(bl.AdaVSPAG(projection=differences(), **settings), Network())


class Normalised(bl.DiagonalMirror):
    def diagonal(self, gradient, state, step):
        return gradient.norm(), state


@dataclass(frozen=True)
class Silent(Barrier):
    shardable = False


class KeepsWeight(Reweighted):
    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.kept = [self.lower.out.weight]

    def lower_loss(self, batch):
        return super().lower_loss(batch) + self.kept[0].square().sum()


class IgnoresY(Reweighted):
    def lower_loss(self, batch):
        return self.upper[0].sum()


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: fit(Reweighted()), r'Projection\(products="difference"\)'),
        (lambda: fit(shared(mirror=bl.Kronecker())), "Kronecker mirror.*`lower_mirror` to RMSProp"),
        (lambda: fit(shared(lower_mirror=bl.TorchOptimizer("Adafactor"))), "Adafactor mirror needs whole weights"),
        (lambda: fit(shared(lower_mirror=Normalised())), "Normalised mirror needs whole weights"),
        (lambda: fit(Reweighted(Silent())), "set `shardable = True`"),
        (lambda: fit(shared(KeepsWeight)), "`out.weight` as it was before sharding"),
        (lambda: fit(shared(IgnoresY)), "does not depend on the lower"),
        (lambda: fit(shared(), ModelParallelStrategy(save_distributed_checkpoint=False)), "bilevel-lightning merge"),
        (lambda: trainer().fit(fit(shared()), datamodule=NoisyData()), "It is sharded, and this Trainer is not"),
        (lambda: fit(bl.EpisodicModule(Backbone(), bl.MAML())), "MAML may need the whole network.*LogisticHead"),
        (lambda: fit(bl.EpisodicModule(Backbone(), bl.IMAML())), "IMAML may need the whole network"),
        (lambda: fit(bl.EpisodicModule(Backbone(), solver=bl.AdaVSPAG(regularizer=bl.Simplex()))), "use L1"),
        (lambda: bl.Sharded("Block"), "give a list of names"),
    ],
)
def test_what_cannot_be_sharded_is_refused_with_the_remedy(action, words):
    with pytest.raises(bl.BilevelError, match=words):
        action()


def test_x_keeps_any_mirror_and_recomputed_blocks_advance_their_statistics_once():
    def block():
        return nn.Sequential(nn.Linear(6, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Dropout(0.2))

    solver = bl.AdaVSPAG(projection=differences(), mirror=bl.Kronecker(), lower_mirror=bl.Euclidean(), lower_steps=2)
    plain, calls = Reweighted(solver, nn.Sequential(block(), block(), nn.Linear(6, 3))).double(), []
    models = [copy.deepcopy(plain) for _ in range(2)]
    trainer(2).fit(plain, datamodule=NoisyData())
    for recompute, model in enumerate(models):
        model.lower[0][0].register_forward_pre_hook(lambda *_, recompute=recompute: calls.append(recompute))
        weights = fit(model, bl.Sharded(activation_checkpointing=bool(recompute))).state_dict()
        found = {name: getattr(value, "full_tensor", value.clone)() for name, value in weights.items()}
        torch.testing.assert_close(found, dict(plain.state_dict()), atol=1e-9, rtol=0)
    assert calls.count(1) > 1.5 * calls.count(0)


@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_a_sharded_network_can_be_called_and_loaded_after_training(precision):
    model, plain, inputs = shared(), Network(), torch.randn(3, 6)
    trainer(1, strategy=bl.Sharded(), devices=1, precision=precision).fit(model, datamodule=NoisyData())
    model.to("cpu")
    model.lower.load_state_dict(plain.state_dict())
    torch.testing.assert_close(model.lower(inputs), plain(inputs))
