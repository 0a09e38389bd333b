"""One pass over a micro-batch's episodes equals a loop over them, and its kernel launches do not grow with them."""

import logging
import random

import pytest
import torch
import torch.nn.functional as F
from benchmarks.calls import Calls
from support.problems import Backbone, Blobs, trainer
from torch import nn
from torch.utils.checkpoint import checkpoint

import bilevel_lightning as bl
from bilevel_lightning.engine.buffers import BufferTracker
from bilevel_lightning.episodic.batching.folding import normalised_by_episode
from bilevel_lightning.episodic.batching.sizing import episodes_that_fit
from bilevel_lightning.episodic.batching.stacks import stack_episodes
from bilevel_lightning.runtime.forward import ModuleTraits
from bilevel_lightning.training.data import spare_cores
from bilevel_tasks import Conv4, Distortion, ResNet12

METHODS = {
    "logistic": bl.LogisticHead,
    "ridge": lambda: bl.RidgeHead(learn_penalty=True),
    "protonet": bl.ProtoNet,
    "anil": bl.ANIL,
    "maml": lambda: bl.MAML(2),
    "meta-sgd": lambda: bl.MAML(2, first_order=True, learn_lr=True),
    "imaml": lambda: bl.IMAML(2),
}


def pictures(rng, side=16):
    inputs, targets = torch.rand(15, 1, side, side), torch.arange(5).repeat(3)
    return bl.Episode(inputs[:5], targets[:5], inputs[5:], targets[5:])


def smooth_cnn():
    """Returns a CNN with dropout on a tensor that is not contiguous, and on whole channels."""
    layers = (
        nn.Conv2d(1, 4, 3, 2, 1),
        nn.BatchNorm2d(4),
        nn.Tanh(),
        nn.Dropout(0.2),
        nn.Conv2d(4, 4, 3, 1, "same", groups=2),
    )
    network = nn.Sequential(*layers, nn.Dropout2d(0.2), nn.AvgPool2d(4), nn.Flatten(), nn.Dropout(0.1, inplace=True))
    return network.to(memory_format=torch.channels_last)


def fitted(network, method, data, micro_batch, count=3, callbacks=(), **settings):
    torch.manual_seed(0)
    projection = bl.Projection(0.05, rank=3, probes=0)
    solver = bl.AdaVSPAG(large_batch=count, period=1, micro_batch=micro_batch, projection=projection, **settings)
    model = bl.EpisodicModule(network(), method(), solver)
    trainer(2, callbacks=list(callbacks), num_sanity_val_steps=0).fit(model, datamodule=data)
    return model


def assert_same(found, wanted):
    torch.testing.assert_close(found.state_dict(), wanted.state_dict(), atol=1e-9, rtol=0)
    assert found.run_record.results["val/upper_loss"] == pytest.approx(
        wanted.run_record.results["val/upper_loss"], abs=1e-9
    )


@pytest.mark.parametrize("name", METHODS)
def test_one_pass_is_the_loop(name, float64):
    data = bl.EpisodicData(pictures, pictures, val_episodes=3)
    together, loop = (fitted(smooth_cnn, METHODS[name], data, size) for size in (3, 1))
    assert together._bl_batching.use_vmap
    assert together.backbone[1].num_batches_tracked == 2
    assert_same(together, loop)


class Odd(Backbone):
    def __init__(self, act):
        super().__init__()
        self.act = act

    def forward(self, inputs):
        return self.act(self, super().forward, inputs)


UNBATCHABLE = {
    "reads a value": lambda _, run, inputs: run(inputs if inputs.sum() > 0 else -inputs),
    "adds noise": lambda _, run, inputs: run(inputs + torch.randn_like(inputs)),
    "asks Python for chance": lambda _, run, inputs: run(inputs * random.random()),
    "has checkpoints": lambda _, run, inputs: checkpoint(run, inputs, use_reentrant=False),
    "keeps a tensor": lambda module, run, inputs: run(setattr(module, "seen", inputs) or inputs),
}


@pytest.mark.parametrize("method", ["logistic", "maml"])
@pytest.mark.parametrize("name", UNBATCHABLE)
def test_a_network_that_cannot_be_batched_keeps_the_loop_and_is_told(name, method, float64, caplog):
    with caplog.at_level(logging.INFO):
        found, loop = (fitted(lambda: Odd(UNBATCHABLE[name]), METHODS[method], Blobs(), size) for size in (3, 1))
    assert caplog.text.count("takes one episode at a time") >= 1
    assert_same(found, loop)


@pytest.mark.parametrize("name", METHODS)
@pytest.mark.slow
def test_the_calls_do_not_grow_with_the_episodes(name):
    few, many = Calls(), Calls()
    for count, calls in ((2, few), (8, many)):
        fitted(lambda: Conv4(width=4, skip=True), METHODS[name], bl.EpisodicData(pictures), 8, count, [calls])
    assert many.kernels == few.kernels > 50
    assert many.syncs == few.syncs <= 3
    if name == "logistic":
        assert many.kernels <= 500


def test_weights_of_one_shape_share_the_kronecker_mirrors_calls():
    counts = []
    for depth in (2, 6):
        layers = lambda depth=depth: nn.Sequential(nn.Linear(6, 5), *(nn.Linear(5, 5) for _ in range(depth)))  # noqa: E731
        for mirror in (bl.Kronecker(), bl.Euclidean()):
            fitted(layers, bl.ProtoNet, Blobs(), 3, callbacks=[calls := Calls()], mirror=mirror)
            counts.append(calls.kernels)
    assert counts[0] - counts[1] == counts[2] - counts[3]


class Staged(bl.StagedSampler):
    distortion = Distortion(10, 0.1, 0.1, mirror=0.5, colour=0.3, photo=True)
    draws = distortion.draws

    def raw(self, rng):
        episode = pictures(rng)
        return episode._replace(support_inputs=(255 * episode[0]).byte(), query_inputs=(255 * episode[2]).byte())

    def finish(self, inputs, uniform):
        return self.distortion.apply(inputs.float() / 255, uniform)


def test_finishing_on_the_device_is_finishing_on_the_host(float64):
    staged, host = (
        fitted(smooth_cnn, bl.ProtoNet, bl.EpisodicData(sampler, sampler, val_episodes=2), 3)
        for sampler in (Staged(), lambda rng: Staged()(rng))
    )
    torch.testing.assert_close(staged.state_dict(), host.state_dict(), atol=1e-6, rtol=0)


def test_a_photos_distortion_against_torchvision():
    from torchvision.transforms.v2 import functional

    images, uniform = 0.2 + 0.4 * torch.rand(2, 3, 16, 16), torch.full((2, 11), 0.5)
    uniform[0, [5, 7, 8]] = torch.tensor([0.75, 0.1, 1.0])  # two pixels to the left, mirrored, and brighter
    found = Distortion(shift=0.25, mirror=0.4, colour=0.3, photo=True).apply(images, uniform)
    padded = functional.pad(functional.horizontal_flip(images[0]), [0, 0, 2, 0], padding_mode="symmetric")
    torch.testing.assert_close(found, torch.stack([functional.adjust_brightness(padded[..., 2:], 1.3), images[1]]))


@pytest.mark.parametrize("shift", [0.1, 0.99])
def test_a_shift_by_whole_pixels_against_torchs_nearest_sampling(shift):
    generator = torch.Generator().manual_seed(0)
    images, uniform = (
        torch.rand(shape, generator=generator, dtype=torch.float64) for shape in ((50, 3, 9, 14), (50, 11))
    )
    matrices = torch.cat([torch.eye(2).expand(50, 2, 2), 2 * shift * (2 * uniform[:, 5:7, None] - 1)], 2)
    flipped = torch.where(uniform[:, 7, None, None, None] < 0.5, images.flip(-1), images)
    grid = F.affine_grid(matrices, images.shape, align_corners=False)
    expected = F.grid_sample(flipped, grid, "nearest", "reflection", align_corners=False)
    assert torch.equal(Distortion(shift=shift, mirror=0.5, photo=True).apply(images, uniform), expected)


def test_a_cpu_takes_large_episodes_one_at_a_time_with_the_same_result(float64):
    def network():
        backbone = Conv4(width=2)
        backbone.register_forward_pre_hook(lambda _, inputs: sizes.append(len(inputs[0])))
        return backbone

    sizes, data = [], bl.EpisodicData(lambda rng: pictures(rng, 96))
    stacked, alone = (fitted(network, bl.LogisticHead, data, size) for size in (3, 1))
    assert set(sizes) == {15}
    torch.testing.assert_close(stacked.state_dict(), alone.state_dict(), atol=1e-9, rtol=0)


def test_the_episodes_that_fit_follow_what_a_pass_keeps():
    def fit(method, memory):
        model = bl.EpisodicModule(Conv4(width=16), method)
        objective = model._bl_engine().objective
        network = objective.network(ModuleTraits(model), BufferTracker(model, torch.zeros(1), 1))
        return episodes_that_fit(
            method, *objective.factory.problems(network, stack_episodes([(pictures(None, 32), 0)]), 0), memory
        )

    first_layer = 15 * 16 * 32 * 32 * 4  # bytes of its output, which the pooling keeps
    assert 10 < fit(bl.LogisticHead(), 40 * first_layer) < 40
    assert fit(bl.MAML(8), 2**28) < fit(bl.MAML(1), 2**28) / 2
    assert fit(bl.LogisticHead(), 1) == 1


@pytest.mark.parametrize(("cores", "loaders"), [("1", 0), ("3", 2), ("32", 4)])
def test_a_slurm_tasks_loaders_leave_it_a_core(cores, loaders, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", cores)
    assert spare_cores(8) == loaders


@pytest.mark.parametrize("precision", ["64-true", "bf16-mixed"])
@pytest.mark.parametrize("wrapped", [False, True], ids=["as one batch", "under vmap"])
def test_the_bundled_resnet_takes_a_stack_in_one_pass(wrapped, precision):
    def pictures(rng):
        images, labels = torch.from_numpy(rng.normal(size=(8, 3, 16, 16))), torch.arange(4) % 2
        return bl.Episode(images[:4], labels, images[4:], labels)

    def stepped(micro_batch):
        torch.manual_seed(0)
        network, passes = ResNet12(widths=(4, 4, 4, 4)), []
        network.register_forward_pre_hook(lambda *_: passes.append(1))
        solver = bl.AdaVSPAG(large_batch=3, period=1, micro_batch=micro_batch, mirror=bl.Euclidean())
        model = bl.EpisodicModule(nn.Sequential(network) if wrapped else network, bl.ProtoNet(), solver)
        trainer(1, precision=precision).fit(model, datamodule=bl.EpisodicData(pictures))
        return model.state_dict(), len(passes)

    (found, passes), (wanted, _) = stepped(3), stepped(1)
    assert passes == 1
    torch.testing.assert_close(found, wanted, atol=1e-12 if precision == "64-true" else 1e-2, rtol=0)


@pytest.mark.parametrize("side", [2, 16], ids=["as a group norm", "episode by episode"])
def test_a_folded_batch_norm_equals_one_for_each_episode(side):
    generator = torch.Generator().manual_seed(0)
    inputs, weight, bias, towards = (
        torch.randn(shape, generator=generator, dtype=torch.float64, requires_grad=True)
        for shape in ((18, 8, side, side), 8, 8, (18, 8, side, side))
    )
    outputs, means, variances = normalised_by_episode(3, inputs, weight, bias, 1e-5)
    episodes = inputs.unflatten(0, (3, 6))
    variance, mean = torch.var_mean(episodes, (1, 3, 4), correction=0, keepdim=True)
    standardised = ((episodes - mean) / (variance + 1e-5).sqrt()).flatten(0, 1)
    expected = standardised * weight[:, None, None] + bias[:, None, None]
    torch.testing.assert_close((outputs, means, variances), (expected, mean.squeeze(), episodes.var((1, 3, 4))))
    gradients = [torch.autograd.grad(found, (inputs, weight, bias), towards) for found in (outputs, expected)]
    torch.testing.assert_close(*gradients)
