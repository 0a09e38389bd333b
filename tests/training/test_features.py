"""Every argument of `Trainer`, every callback and every hook of Lightning works, or is refused by its name."""

import functools
import inspect
import re
from pathlib import Path

import lightning
import numpy as np
import pytest
import torch
from lightning.pytorch import callbacks
from lightning.pytorch.core import hooks
from lightning.pytorch.plugins.io import AsyncCheckpointIO
from support.problems import Blobs, Noisy, NoisyData, Reweighted, blobs, trainer
from support.references import flat_parameters
from torch import nn
from torchmetrics.aggregation import SumMetric

import bilevel_lightning as bl
from bilevel_lightning.training.requirements import REFUSED_CALLBACKS, REFUSED_HOOKS

TABLE = (Path(__file__).parents[2] / "docs" / "lightning.md").read_text()

# None of these may change what four steps learn.
NEUTRAL = {
    "accelerator": "cpu", "strategy": "auto", "devices": 1, "num_nodes": 1, "logger": True, "callbacks": [],
    "max_epochs": 9, "min_epochs": 1, "min_steps": 2, "max_time": "00:01:00:00", "limit_train_batches": 1,
    "limit_val_batches": 1, "limit_test_batches": 1, "limit_predict_batches": 1, "val_check_interval": 1,
    "check_val_every_n_epoch": 2, "num_sanity_val_steps": -1, "log_every_n_steps": 1, "enable_checkpointing": True,
    "enable_progress_bar": True, "enable_model_summary": True, "deterministic": False, "benchmark": False,
    "inference_mode": False, "use_distributed_sampler": False, "profiler": "simple", "detect_anomaly": True,
    "barebones": True, "plugins": [AsyncCheckpointIO()], "sync_batchnorm": True, "default_root_dir": "elsewhere",
    "reload_dataloaders_every_n_epochs": 1, "enable_autolog_hparams": False, "model_registry": None,
    "gradient_clip_algorithm": "value",
}  # fmt: skip
CHANGING = {
    "max_steps": 3,
    "fast_dev_run": True,
    "accumulate_grad_batches": 2,
    "gradient_clip_val": 1e-9,
    "precision": "bf16-mixed",
}


def fitted(kind=Reweighted, **settings):
    torch.manual_seed(0)
    model, data = kind(bl.AdaVSPAG(large_batch=8, small_batch=4, period=2)), NoisyData()
    data.steps_per_epoch = 2
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)
    lightning.Trainer(**quiet | {"max_steps": 4, "accelerator": "cpu"} | settings).fit(model, datamodule=data)
    return model


@pytest.fixture(scope="module")
def plain():
    return flat_parameters(fitted())


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", list(inspect.signature(lightning.Trainer.__init__).parameters)[1:])
def test_each_argument_of_the_trainer(name, plain):
    assert f"`{name}`" in TABLE
    if name == "overfit_batches":
        with pytest.raises(bl.BilevelError, match=name):
            fitted(overfit_batches=1)
    else:
        assert torch.equal(flat_parameters(fitted(**{name: (NEUTRAL | CHANGING)[name]})), plain) == (name in NEUTRAL)


ARGUMENTS = {
    "EarlyStopping": {"monitor": "val/upper_loss", "patience": 9},
    "GradientAccumulationScheduler": {"scheduling": {0: 2}},
    "ModelCheckpoint": {"monitor": "val/upper_loss"},
    "ModelPruning": {"pruning_fn": "l1_unstructured", "parameter_names": ["weight"], "amount": 0.4},
    "OnExceptionCheckpoint": {"dirpath": "."},
    "StochasticWeightAveraging": {"swa_lrs": 0.1},
    "ThroughputMonitor": {"batch_size_fn": len},
}
# These are base classes for a user's callbacks. Fine-tuning is tested with the freezing, in test_habits.py.
BASES = {"BaseFinetuning", "BackboneFinetuning", "BasePredictionWriter", "ProgressBar"}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", callbacks.__all__)
def test_each_callback(name, plain):
    assert f"`{name}`" in TABLE
    if name in BASES:
        return
    callback = getattr(callbacks, name)(**ARGUMENTS.get(name, {}))
    settings = {
        "logger": True,
        "enable_checkpointing": True,
        "enable_progress_bar": "Bar" in name,
        "log_every_n_steps": 1,
    }
    if type(callback) in REFUSED_CALLBACKS:
        with pytest.raises(bl.BilevelError, match=name):
            fitted(callbacks=[callback], **settings)
        return
    model = fitted(callbacks=[callback], enable_model_summary="Summary" in name, **settings)
    if name == "ModelPruning":
        assert (model.lower[0].weight == 0).double().mean() >= 0.4
    else:
        assert torch.equal(flat_parameters(model), plain) == ("Averaging" not in name)


STEPS = ["training_step", "validation_step", "test_step", "predict_step", "configure_callbacks", "configure_optimizers"]
HOOKS = [
    name
    for base in (hooks.ModelHooks, hooks.DataHooks, hooks.CheckpointHooks)
    for name, value in vars(base).items()
    if inspect.isfunction(value) and not name.startswith("_")
]
UNCALLED = {"configure_sharded_model", "train_dataloader", "val_dataloader", "test_dataloader"}


def test_each_hook_is_called_or_refused():
    called = set()

    def recording(name):
        def hook(self, *arguments, **named):
            called.add(name)
            return getattr(super(kind, self), name)(*arguments, **named)

        return hook

    working = {*HOOKS, *STEPS} - REFUSED_HOOKS.keys() - UNCALLED - {"predict_dataloader"}
    kind = type("Recording", (bl.EpisodicModule,), {name: recording(name) for name in working})
    model, run, episode = kind(nn.Linear(6, 4)), trainer(), blobs(np.random.default_rng(0))
    run.fit(model, datamodule=Blobs())
    run.save_checkpoint("end.ckpt")
    run.test(model, Blobs(), ckpt_path="end.ckpt", verbose=False)
    (scores,) = run.predict(model, torch.utils.data.DataLoader([episode], batch_size=None))
    torch.testing.assert_close(scores, model(*episode[:3]))
    assert called == working
    patterns = [name.replace("*", r"\w+") for name in re.findall(r"`([\w*]+)`", TABLE)]
    assert not [name for name in [*HOOKS, *STEPS, *REFUSED_HOOKS] if not any(re.fullmatch(p, name) for p in patterns)]


@pytest.mark.parametrize("name", [*REFUSED_HOOKS, "training_step"])
def test_a_hook_that_would_do_nothing_is_refused(name):
    with pytest.raises(bl.BilevelError, match=f"`Own.{name}`"):
        fitted(type("Own", (Reweighted,), {name: lambda *_: None}))


def test_a_callback_with_such_a_hook_is_named():
    with pytest.warns(UserWarning, match="on_after_backward` does nothing"):
        fitted(callbacks=[callbacks.LambdaCallback(on_after_backward=lambda *_: None)])


def test_several_sets_are_scored_as_each_is_alone():
    sets, model = {"near": Noisy(5, 3), "far": Noisy(9, 4)}, Reweighted(bl.AdaVSPAG(micro_batch=4))

    def scores(val):
        found = trainer().validate(model, bl.BilevelData(Noisy(41, 0), Noisy(3, 1), val), verbose=False)
        return {name: value for part in found for name, value in part.items()}

    alone = {f"val/{name}/upper_loss": scores(rows)["val/upper_loss"] for name, rows in sets.items()}
    assert scores(sets) == pytest.approx(alone | {"val/upper_loss": sum(alone.values()) / 2})
    assert scores([*sets.values()])["val/1/upper_loss"] == alone["val/far/upper_loss"]


def test_a_run_keeps_the_best_mean_over_several_samplers():
    samplers = {"three": blobs, "five": functools.partial(blobs, ways=5)}
    data = bl.EpisodicData(blobs, samplers, samplers, val_episodes=3, test_episodes=4)
    results = bl.Run().fit(trainer(2), bl.EpisodicModule(nn.Linear(6, 4)), data)
    assert results["test/accuracy"] == pytest.approx(
        (results["test/three/accuracy"] + results["test/five/accuracy"]) / 2
    )
    assert (results["test/five/episodes"], results["test/episodes"], results["val/episodes"]) == (4, 8, 6)


class Counting(Reweighted):
    def __init__(self, solver):
        super().__init__(solver)
        self.rows = SumMetric()

    def upper_loss(self, batch):
        self.rows.update(float(len(batch["inputs"])))
        self.log("rows", self.rows)
        return super().upper_loss(batch)


def test_a_metric_object_counts_each_sample_once():
    model = fitted(Counting, limit_val_batches=0)
    assert model.run_record.results["rows"] == 4  # the last step's small batch, which is passed at two points
    assert trainer().validate(model, NoisyData(), verbose=False)[0]["val/rows"] == 23
