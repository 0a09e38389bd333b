"""Layers and precisions that break other libraries, in both kinds of module."""

import copy

import pytest
import torch
import torch.nn.functional as F
from support.problems import Backbone, Blobs, NoisyData, Reweighted, blobs, trainer
from support.references import flat_parameters
from torch import nn

import bilevel_lightning as bl
from bilevel_tasks import Conv4, ResNet12, Torchvision


class OverTime(nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer, self.out = layer, nn.Linear(2, 3)

    def forward(self, inputs):
        outputs = self.layer(inputs.view(-1, 3, 2))
        return self.out((outputs[0] if isinstance(outputs, tuple) else outputs)[:, -1])


class Embedded(nn.Module):
    def __init__(self):
        super().__init__()
        self.table = nn.Embedding(12, 3)

    def forward(self, inputs):
        return self.table((inputs > 0).long() + 2 * torch.arange(6, device=inputs.device)).sum(1).tanh()


class Awkward(nn.Module):
    """Tied, frozen and unused parameters, and a constant buffer with an infinity."""

    def __init__(self):
        super().__init__()
        self.frozen, self.unused = nn.Linear(6, 3).requires_grad_(False), nn.Linear(2, 2)
        self.first, self.second = nn.Linear(3, 3), nn.Linear(3, 3)
        self.second.weight = self.first.weight
        self.register_buffer("floor", torch.tensor(-torch.inf))

    def forward(self, inputs):
        return self.second(self.first(self.frozen(inputs)).tanh()).maximum(self.floor)


NETWORKS = {
    "batch norm": lambda: nn.Sequential(nn.Linear(6, 3, bias=False), nn.BatchNorm1d(3), nn.Tanh()),
    "dropout": lambda: nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Dropout(0.3), nn.Linear(8, 3)),
    "attention": lambda: OverTime(nn.TransformerEncoderLayer(2, 2, 4, 0.0, "gelu", 0.1, batch_first=True)),
    "gru": lambda: OverTime(nn.GRU(2, 2, batch_first=True)),
    "lstm": lambda: OverTime(nn.LSTM(2, 2, batch_first=True)),
    "embedding": Embedded,
    "awkward": Awkward,
}
KINDS = {"shared": None, "head": bl.LogisticHead, "imaml": bl.IMAML, "maml": bl.MAML}
DEVICES = ["cpu", pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU"))]


def build(kind, network, **settings):
    solver = bl.AdaVSPAG(
        **{"large_batch": 4, "small_batch": 3, "period": 3, "projection": bl.Projection(0.1, rank=6)} | settings
    )
    if kind == "shared":
        return Reweighted(solver, network), NoisyData()
    return bl.EpisodicModule(network, KINDS[kind](), solver), Blobs()


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", NETWORKS)
@pytest.mark.slow
def test_it_trains_and_single_precision_follows_double(name, kind, device):
    # Probes are drawn in the parameters' type, and so would differ between the two. So are a GPU's dropout masks.
    projection = bl.Projection(0.1, rank=4, probes=0)
    start, data = build(kind, NETWORKS[name](), mirror=bl.Euclidean(), projection=projection)
    moves = []
    for precision in ("32-true", "64-true"):
        model = copy.deepcopy(start)
        trainer(3, precision=precision, accelerator=device, devices=1, num_sanity_val_steps=0).fit(
            model, datamodule=data
        )
        moves.append(flat_parameters(model).double() - flat_parameters(start))
    assert moves[1].norm() > 1e-6
    if name != "dropout" or device == "cpu":
        assert (moves[0] - moves[1]).norm() < 0.02 * moves[1].norm()
    if name == "awkward":
        before, after = (module.lower if kind == "shared" else module.backbone for module in (start, model))
        assert after.first.weight is after.second.weight
        for part in ("frozen.weight", "unused.weight", "floor"):
            assert torch.equal(after.state_dict()[part], before.state_dict()[part].double())


@pytest.mark.parametrize("kind", ["head", "maml", "imaml"])
@pytest.mark.parametrize("name", NETWORKS)
def test_the_episodic_step_is_the_slope_of_the_training_loss(name, kind, float64):
    settings = {"upper_lr": 1.0, "large_batch": 1, "mirror": bl.Euclidean(), "projection": bl.Projection(rank=20)}
    start, _ = build(kind, NETWORKS[name](), **settings)
    if kind == "imaml":
        start.method = bl.IMAML(steps=40, lr=0.1, penalty=20.0)

    def stepped(shift):
        model = copy.deepcopy(start)
        trained = [value for value in model.parameters() if value.requires_grad]
        nn.utils.vector_to_parameters(flat_parameters(start) + shift, trained)
        trainer().fit(model, datamodule=bl.EpisodicData(blobs))
        return model

    step = flat_parameters(start) - flat_parameters(stepped(0))
    ahead, behind = (
        stepped(sign * 1e-5 * F.normalize(step, dim=0)).run_record.results["train/upper_loss"] for sign in (1, -1)
    )
    assert (ahead - behind) / 2e-5 == pytest.approx(float(step.norm()), rel=1e-5)


def test_every_pass_of_a_shared_step_sees_the_same_dropout_masks():
    model, data = build("shared", NETWORKS["dropout"](), micro_batch=2, large_batch=6, small_batch=4)
    masks = {}

    def record(_, inputs, outputs):
        masks.setdefault((model.global_step, float(inputs[0].sum())), []).append(outputs == 0)

    model.lower.register_forward_pre_hook(lambda _, inputs: setattr(model, "seen", inputs))
    model.lower[2].register_forward_hook(lambda layer, _, outputs: record(layer, model.seen, outputs))
    trainer(2, limit_val_batches=0).fit(model, datamodule=data)
    assert sorted(map(len, masks.values())) == [1] * 3 + [2] * 5 + [3, 4]  # Each product skips the kept graph.
    assert all(torch.equal(mask, passes[0]) for passes in masks.values() for mask in passes)
    assert len({tuple(passes[0].flatten().tolist()) for passes in masks.values()}) > 7


@pytest.mark.parametrize("kind", KINDS)
def test_running_statistics_advance_once_a_step(kind):
    network = nn.Sequential(nn.Linear(6, 3), nn.BatchNorm1d(3), nn.Linear(3, 3))
    network[0].requires_grad_(False).weight.zero_()  # so that every batch's mean is the bias
    model, data = build(kind, network, micro_batch=2, small_batch=4)
    trainer(5).fit(model, datamodule=data)
    assert network[1].num_batches_tracked == 5
    torch.testing.assert_close(network[1].running_mean, network[0].bias * (1 - 0.9**5))


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("kind", KINDS)
def test_bf16_runs_the_network_alone(kind, device, monkeypatch):
    start, data = build(kind, nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 3)), mirror=bl.Euclidean())
    exact, mixed, outputs, matrices, eigh = start, copy.deepcopy(start), set(), set(), torch.linalg.eigh
    before = flat_parameters(start)
    trainer(2).fit(exact, datamodule=data)
    (mixed.lower if kind == "shared" else mixed.backbone).register_forward_hook(lambda *a: outputs.add(a[2].dtype))
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrix: matrices.add(matrix.dtype) or eigh(matrix))
    trainer(2, precision="bf16-mixed", accelerator=device, devices=1).fit(mixed, datamodule=data)
    assert outputs == {torch.bfloat16}
    assert matrices == (set() if kind == "maml" else {torch.float32})
    assert {value.dtype for value in mixed.solver_state.memory.values()} == {torch.float32}
    assert (flat_parameters(mixed) - flat_parameters(exact)).norm() < 0.1 * (flat_parameters(exact) - before).norm()


@pytest.mark.parametrize("mirror", [bl.RMSProp(), bl.Kronecker(), bl.TorchOptimizer()], ids=lambda m: type(m).__name__)
@pytest.mark.parametrize("method", [None, bl.LogisticHead, bl.RidgeHead, bl.ANIL, bl.ProtoNet, bl.IMAML, bl.MAML])
@pytest.mark.slow
def test_no_tensor_comes_from_the_default_device(method, mirror):
    start, data = build("head" if method else "shared", Backbone(), mirror=mirror, carry="auto", momentum=0.5)
    if method:
        start.method = method()
    models = [copy.deepcopy(start) for _ in range(2)]
    trainer(4).fit(models[0], datamodule=data)
    torch.set_default_device("meta")
    try:
        trainer(4).fit(models[1], datamodule=data)
    finally:
        torch.set_default_device(None)
    torch.testing.assert_close(*(model.state_dict() for model in models), atol=0, rtol=0)


@pytest.mark.parametrize(("name", "size"), [("resnet18", 512), ("mobilenet_v3_small", 1024), (None, 640)])
def test_the_backbones_give_features(name, size):
    network = Torchvision(name) if name else ResNet12(channels=1)
    assert network(torch.rand(2, 1, 32, 32)).shape == (2, size)


def test_a_torchvision_state_dict_loads_into_its_backbone():
    from torchvision.models import mobilenet_v3_small

    from bilevel_lightning.episodic.backbone import load_backbone_weights

    source, network = mobilenet_v3_small(), Torchvision("mobilenet_v3_small")
    torch.save(source.state_dict(), "weights.pt")
    load_backbone_weights(network, "weights.pt")
    assert torch.equal(network.model.features[0][0].weight, source.features[0][0].weight)


def test_conv4_with_a_skip_appends_its_third_layer():
    plain, skipping, images = Conv4(3, 4), Conv4(3, 4, skip=True), torch.randn(5, 3, 32, 32)
    skipping.load_state_dict(plain.state_dict())
    third = images
    for convolution, norm in zip(plain.blocks[:12:4], plain.blocks[2:12:4], strict=True):
        third = norm(torch.max_pool2d(convolution(third), 2)).relu()
    torch.testing.assert_close(skipping(images), torch.cat([plain(images), third.flatten(1)], 1))
