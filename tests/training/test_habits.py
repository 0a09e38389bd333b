"""What users do with any LightningModule."""

import copy
import multiprocessing

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import BackboneFinetuning, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from support.problems import Backbone, Blobs, NoisyData, Reweighted, blobs, trainer
from support.references import flat_parameters
from support.smooth import Functional, f, g
from support.steps import built, moves
from torch import nn
from torch.utils.data import TensorDataset

import bilevel_lightning as bl


class Split(Functional):
    """y is two parameters."""

    def __init__(self, solver):
        super().__init__(f, g, torch.randn(4), torch.randn(5), solver)
        self.lower = nn.ParameterList([torch.randn(2), torch.randn(3)])

    def lower_loss(self, batch):
        return g(self.upper[0], torch.cat(list(self.lower)), batch)


@pytest.mark.parametrize("algorithm", ["norm", "value"])
def test_groups_and_clipping_are_those_of_a_torch_loop(algorithm, float64):
    groups = [bl.Group("lower.0", 0.25, 0.5), bl.Group("lower.*", weight_decay=0.1)]
    adam = bl.TorchOptimizer("AdamW", {"weight_decay": 0.0, "eps": 0.1})
    model = Split(bl.LowerOnly(lower_lr=0.1, lower_steps=3, plain_batch=4, lower_mirror=adam, groups=groups))
    (first, second), x, rows = copy.deepcopy(model.lower), model.upper[0].detach(), TensorDataset(torch.randn(9, 5))
    run = trainer(2, limit_val_batches=0, gradient_clip_val=0.3, gradient_clip_algorithm=algorithm)
    run.fit(model, datamodule=bl.BilevelData(rows, rows))
    own = [{"params": [first], "lr": 0.025, "weight_decay": 0.5}, {"params": [second], "lr": 0.1, "weight_decay": 0.1}]
    optimizer = torch.optim.AdamW(own, eps=0.1)
    for batch in (batch for batches in model.batches for batch in batches.values()):
        optimizer.zero_grad()
        g(x, torch.cat([first, second]), batch).backward()
        getattr(nn.utils, f"clip_grad_{algorithm}_")([first, second], 0.3)
        optimizer.step()
    torch.testing.assert_close(list(model.lower), [first, second], atol=1e-7, rtol=0)
    assert run.gradient_clip_val == 0.3


def test_the_hypergradient_is_clipped_by_its_norm():
    def move(**settings):
        torch.manual_seed(0)
        return torch.cat([part.flatten() for part in moves(*built("logistic", nn.Linear(6, 4)), **settings)])

    whole = move()
    torch.testing.assert_close(move(gradient_clip_val=0.01), 0.01 * whole / whole.norm())


def test_a_groups_step_size_enters_the_prox():
    def learnt(**settings):
        torch.manual_seed(0)
        return moves(*built("shared", nn.Linear(6, 3), regularizer=bl.L1(0.5), **settings))

    torch.testing.assert_close(learnt(groups=[bl.Group("upper.*", 0.25)]), learnt(upper_lr=0.25))


@pytest.mark.parametrize(
    "own",
    [
        lambda self, _: torch.optim.Adam(self.parameters()),
        lambda _, placeholder: ([placeholder], [torch.optim.lr_scheduler.StepLR(placeholder, 1)]),
    ],
)
def test_optimizers_of_ones_own_are_refused_with_the_way(own):
    class Own(Reweighted):
        def configure_optimizers(self):
            return own(self, super().configure_optimizers())

    with pytest.raises(bl.BilevelError, match=r"`configure_optimizers` of its own.*groups=\[bl.Group"):
        trainer().fit(Own(), datamodule=NoisyData())


class Rows(CSVLogger):
    def __init__(self):
        super().__init__(".")
        self.rows = []

    def log_metrics(self, metrics, step=None):
        self.rows.append(metrics)

    def column(self, name):
        return [row[name] for row in self.rows if name in row]


def test_the_learning_rate_monitor_sees_the_schedule():
    logger, model = Rows(), Reweighted(bl.AdaVSPAG(upper_lr=0.4, lower_lr=0.04, schedule=bl.Linear(warmup=1)))
    trainer(4, logger=logger, log_every_n_steps=1, callbacks=[LearningRateMonitor("step")]).fit(
        model, datamodule=NoisyData()
    )
    assert logger.column("lr-Steps/upper") == logger.column("solver/upper_lr") == pytest.approx([0.2, 0.3, 0.2, 0.1])
    assert logger.column("lr-Steps/lower") == pytest.approx([0.02, 0.03, 0.02, 0.01])


def finetuned(steps, start=None, finetune=True, **settings):
    torch.manual_seed(0)
    model = bl.EpisodicModule(nn.Linear(6, 4), solver=bl.AdaVSPAG(large_batch=2, small_batch=1, period=4, **settings))
    callbacks = [
        BackboneFinetuning(1, initial_denom_lr=1.0),
        ModelCheckpoint(".", "{step}", every_n_train_steps=1, save_top_k=-1),
    ]
    run = trainer(steps, callbacks=callbacks[not finetune :], enable_checkpointing=True, precision="64-true")
    run.fit(model, datamodule=bl.EpisodicData(blobs, steps_per_epoch=2), ckpt_path=start)
    return model


def test_a_backbone_that_is_unfrozen_in_mid_period_moves_at_its_own_rate_and_resumes():
    assert torch.equal(
        flat_parameters(finetuned(7, momentum=0.5)), flat_parameters(finetuned(7, "step=3.ckpt", momentum=0.5))
    )
    before, after = (finetuned(steps, mirror=bl.RMSProp(rho=1e-12, debias=True)).backbone for steps in (2, 3))
    assert not before.weight.requires_grad
    # A first step of this rule has the length of the step size in each coordinate.
    torch.testing.assert_close((after.weight - before.weight).abs(), torch.full((4, 6), 1e-3).double())


def test_a_lower_layer_may_be_frozen_by_hand():
    class Freezes(lightning.Callback):
        def on_train_batch_start(self, trainer, module, *_):
            if trainer.global_step == 2:
                self.weight = module.lower[0].requires_grad_(False).weight.clone()

    model, callback = Reweighted(bl.AdaVSPAG(mirror=bl.TorchOptimizer(), output="random")), Freezes()
    trainer(5, callbacks=[callback]).fit(model, datamodule=NoisyData())
    assert torch.equal(model.lower[0].weight, callback.weight)


def test_a_lazy_layer_is_refused_until_it_has_run():
    with pytest.raises(bl.BilevelError, match=r"`lower\.weight` belongs to a lazy layer"):
        Reweighted(lower=nn.LazyLinear(3))
    model = bl.EpisodicModule(nn.LazyLinear(3))
    with pytest.raises(bl.BilevelError, match="Run the network once"):
        trainer().fit(model, datamodule=Blobs())
    model.backbone(torch.zeros(1, 6))
    trainer().fit(model, datamodule=Blobs())


def test_a_lambda_that_cannot_reach_a_spawned_loader_is_named():
    before = multiprocessing.get_start_method()
    multiprocessing.set_start_method("spawn", force=True)
    try:
        with pytest.raises(bl.BilevelError, match=r"lambda.*`num_workers=0`"):
            trainer().fit(
                bl.EpisodicModule(Backbone()), datamodule=bl.EpisodicData(lambda rng: blobs(rng), num_workers=1)
            )
    finally:
        multiprocessing.set_start_method(before, force=True)


@pytest.mark.parametrize("kind", ["shared", "logistic", "imaml"])
def test_a_loss_logs_its_mean_over_the_steps_samples_at_the_current_point(kind):
    model, data = built(
        kind, nn.Linear(6, 3), "difference", upper_lr=0.1, large_batch=5, small_batch=3, period=2, micro_batch=2
    )
    original, logger = model.upper_loss, Rows()

    def upper_loss(*batch):
        model.log("own", loss := original(*batch), prog_bar=True)
        return loss

    model.upper_loss = upper_loss
    run = trainer(2, logger=logger, log_every_n_steps=1)
    run.fit(model, datamodule=data if kind == "shared" else Blobs())
    assert logger.column("own") == pytest.approx(logger.column("train/upper_loss"), rel=1e-12)
    assert logger.column("val/own") == pytest.approx(logger.column("val/upper_loss"), rel=1e-12)
    assert (len(logger.column("own")), len(logger.column("val/own")), "own" in run.progress_bar_metrics) == (2, 1, True)
