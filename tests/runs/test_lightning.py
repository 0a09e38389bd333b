"""Lightning's own loading, loggers and callbacks, with and without a run folder."""

import io
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import EMAWeightAveraging, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from support.commands import ROOT, checkpoint
from support.problems import Backbone, Blobs, NoisyData, Reweighted, blobs, trainer
from torch import nn

import bilevel_lightning as bl

FIXTURES = ROOT / "tests" / "fixtures"
SOLVER = bl.AdaVSPAG(large_batch=1, mirror=bl.TorchOptimizer("SGD", {"momentum": 0.5}), groups=[bl.Group("*.bias", 2)])


def saved(method, **settings):
    model = bl.EpisodicModule(Backbone(), method, SOLVER, transductive=True)
    (run := trainer(1, limit_val_batches=0, **settings)).fit(model, datamodule=Blobs())
    run.save_checkpoint("a.ckpt")
    return model


@pytest.mark.parametrize(
    "method", [lambda: bl.RidgeHead(0.3, normalize=False, bias=True), lambda: bl.IMAML(2, penalty=9.0)]
)
@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_load_from_checkpoint_gives_the_module_that_was_trained(method, precision):
    model, episode = saved(method(), precision=precision), blobs(np.random.default_rng(0))[:3]
    for source in ("a.ckpt", io.BytesIO(Path("a.ckpt").read_bytes())):
        loaded = bl.EpisodicModule.load_from_checkpoint(source, backbone=Backbone())
        assert torch.equal(loaded(*episode), model(*episode))
        assert loaded.solver == SOLVER


def test_another_method_is_taken_only_on_purpose():
    class Local(bl.RidgeHead):
        pass

    class Fixed(bl.EpisodicModule):
        def __init__(self):
            super().__init__(Backbone())

    saved(Local())
    with pytest.raises(bl.BilevelError, match=r"Local, which cannot be built from it. Pass `method=`"):
        bl.EpisodicModule.load_from_checkpoint("a.ckpt", backbone=Backbone())
    saved(bl.RidgeHead())
    for action in (
        lambda: Fixed.load_from_checkpoint("a.ckpt"),
        lambda: trainer().test(Fixed(), Blobs(), ckpt_path="a.ckpt"),
    ):
        with pytest.raises(bl.BilevelError, match="has the method RidgeHead, and this module has LogisticHead"):
            action()
    loaded = bl.EpisodicModule.load_from_checkpoint("a.ckpt", backbone=Backbone(), method=bl.LogisticHead())
    assert type(loaded.method) is bl.LogisticHead


def test_stored_checkpoints_load_with_what_their_config_says():
    stored = torch.load(FIXTURES / "format-1-episodic.ckpt")
    stored["bilevel_lightning"]["config"]["model"]["init_args"]["method"] = {
        "class_path": "bilevel_lightning.RidgeHead"
    }
    torch.save(stored, "a.ckpt")
    assert type(bl.EpisodicModule.load_from_checkpoint("a.ckpt", backbone=Backbone()).method) is bl.RidgeHead
    stored["bilevel_lightning"]["config"] = None
    torch.save(stored, "a.ckpt")
    with pytest.warns(UserWarning, match="does not name its method"):
        bl.EpisodicModule.load_from_checkpoint("a.ckpt", backbone=Backbone())
    folder = FIXTURES / "format-1-sharded.ckpt"
    torch.testing.assert_close(
        Reweighted.load_from_checkpoint(folder).state_dict(), bl.read_checkpoint(folder)["state_dict"]
    )


def test_the_averaged_weights_that_were_scored_are_stored_and_tested():
    torch.manual_seed(0)
    model, data = Reweighted(bl.AdaVSPAG(lower_lr=0.1), nn.Linear(6, 3)), NoisyData()
    run = trainer(6, callbacks=[EMAWeightAveraging(decay=0.8)], default_root_dir="run", val_check_interval=2)
    results = bl.Run().fit(run, model, data)
    stored = Reweighted(lower=nn.Linear(6, 3))
    stored.load_state_dict(checkpoint("run", "best.ckpt")["state_dict"])
    (val,), (test,) = trainer().validate(stored, data, verbose=False), trainer().test(stored, data, verbose=False)
    assert val | test == pytest.approx({name: results[name] for name in val | test})
    assert not torch.allclose(checkpoint("run")["current_model_state"]["lower.weight"], stored.lower.weight, atol=1e-2)


@pytest.mark.parametrize("own", [True, False])
def test_the_users_logger_stays_the_modules(own):
    class Looks(Reweighted):
        def on_train_start(self):
            self.seen = self.logger, isinstance(self.logger, CSVLogger) and self.logger.experiment.log_dir

    logger, model = own and CSVLogger("logs"), Looks()
    run = trainer(2, logger=logger, enable_checkpointing=True, callbacks=[ModelCheckpoint()], default_root_dir="run")
    bl.Run().fit(run, model, NoisyData())
    home = Path("logs/lightning_logs/version_0" if own else "run")
    assert len(list(home.glob("checkpoints/*.ckpt"))) == 1
    assert Path("run/metrics.csv").exists()
    assert not own or (model.seen == (logger, str(home)) and type(logger) is CSVLogger)
