"""The precision that a run takes by default, keeps, and refuses."""

import pytest
import torch
import yaml
from lightning.pytorch.plugins import MixedPrecision
from support.commands import checkpoint
from support.problems import Blobs, NoisyData, Reweighted, trainer
from torch import nn
from torch.nn.utils import parameters_to_vector

import bilevel_lightning as bl

SMALL = ["--data.val_episodes=2", "--data.test_episodes=2", "--data.train_ways=3", "--model.backbone.width=4"]
FIT = ["fit", "--config=glyphs", *SMALL, "--trainer.accelerator=cpu", "--trainer.default_root_dir=run"]


def stored():
    config = checkpoint("run")["bilevel_lightning"]["config"]
    with open("run/config.yaml") as file:
        assert yaml.safe_load(file)["trainer"]["precision"] == config["trainer"]["precision"]
    return config["trainer"]["precision"]


@pytest.mark.parametrize(("quick", "wanted"), [(True, "bf16-mixed"), (False, "32-true")])
def test_the_default_follows_the_cpu_and_a_resumed_run_keeps_it(quick, wanted, cli, cpu_has_bfloat16, caplog):
    cpu_has_bfloat16(quick)
    cli(*FIT, "--trainer.max_steps=1")
    assert stored() == wanted and f"The precision is {wanted}." in caplog.text
    cpu_has_bfloat16(not quick)
    cli(*FIT, "--trainer.max_steps=2")
    assert stored() == wanted and checkpoint("run")["global_step"] == 2
    caplog.clear()
    cli("test", "--ckpt_path=run/best.ckpt")
    assert "The precision is 32-true." in caplog.text


@pytest.mark.parametrize("words", [["--trainer.precision=32-true"], ["--config=maml"]])
def test_a_flag_or_a_second_derivative_keeps_float32(words, cli, cpu_has_bfloat16):
    cpu_has_bfloat16(True)
    cli(*FIT, "--trainer.max_steps=1", *words)
    assert stored() == "32-true"


@pytest.mark.slow
def test_a_run_may_leave_a_precision_only_where_the_hardware_lacks_it(cli, refused, cpu_has_bfloat16):
    cpu_has_bfloat16(True)
    cli(*FIT, "--trainer.max_steps=1")
    longer = [*FIT, "--trainer.max_steps=2", "--trainer.precision=32-true"]
    assert "`trainer.precision` was 'bf16-mixed'" in refused(*longer)
    cpu_has_bfloat16(False)
    cli(*longer)
    assert stored() == "32-true"


@pytest.mark.parametrize("precision", ["bf16-mixed", "16-mixed"])
def test_a_precision_that_the_cpu_lacks_is_refused_with_the_one_to_use(precision, refused, cpu_has_bfloat16):
    cpu_has_bfloat16(False)
    assert "the precision 32-true" in refused(*FIT, f"--trainer.precision={precision}")


class Faint(nn.Linear):
    """The gradients that reach its layer are below the least number of float16."""

    def forward(self, inputs):
        return inputs + 1e-7 * super().forward(inputs).float()


def in_float16(steps, **settings):
    return trainer(steps, plugins=[MixedPrecision("16-mixed", "cpu")], **settings)


def moved(network, method, run, **fit):
    torch.manual_seed(0)
    solver = bl.AdaVSPAG(upper_lr=0.1, large_batch=2, period=1, mirror=bl.Euclidean())
    model = bl.EpisodicModule(network(6, 6), method(), solver)
    model.backbone.bias.data.zero_()
    run.fit(model, datamodule=Blobs(), **fit)
    return model


@pytest.mark.parametrize("network", [nn.Linear, Faint])
@pytest.mark.parametrize("method", [bl.LogisticHead, bl.ANIL, bl.ProtoNet])
def test_float16_keeps_small_gradients_and_gets_over_large_ones(network, method):
    found, wanted = (moved(network, method, run) for run in (in_float16(2), trainer(2)))
    assert (found.backbone.bias - wanted.backbone.bias).norm() < 0.05 * wanted.backbone.bias.norm()
    assert network is nn.Linear or found.run_record.state.loss_scale.factor == 2**16


def test_a_run_in_float16_resumes_with_its_loss_scale():
    class Steep(nn.Linear):
        def forward(self, inputs):
            return 100 * super().forward(inputs / 100)

    whole = moved(Steep, bl.LogisticHead, in_float16(4))
    moved(Steep, bl.LogisticHead, first := in_float16(2))
    first.save_checkpoint("2.ckpt")
    resumed = moved(Steep, bl.LogisticHead, in_float16(4), ckpt_path="2.ckpt")
    assert resumed.run_record.state.loss_scale == whole.run_record.state.loss_scale
    assert whole.run_record.state.loss_scale.factor < 2**16
    assert torch.equal(*(parameters_to_vector(model.parameters()) for model in (resumed, whole)))


def test_float16_is_refused_where_the_network_needs_a_second_derivative():
    for model, data in ((Reweighted(), NoisyData()), (bl.EpisodicModule(nn.Linear(6, 3), bl.MAML()), Blobs())):
        with pytest.raises(bl.BilevelError, match=r"16-mixed .* use bf16-mixed"):
            in_float16(1).fit(model, datamodule=data)
