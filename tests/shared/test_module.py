"""Training a `BilevelModule`: what leaves its result the same, what it logs, and what it refuses."""

import lightning
import pytest
import torch
import torch.nn.functional as F
from support.problems import Blobs, Noisy, NoisyData, Reweighted, trainer
from support.references import flat_parameters
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader, TensorDataset

import bilevel_lightning as bl
from bilevel_lightning.core import problems
from bilevel_lightning.data import batches
from bilevel_tasks import NoData, Toy

SIZES = {"large_batch": 17, "small_batch": 5, "period": 3}


def fitted(steps=7, data=None, **settings):
    torch.manual_seed(0)
    model = Reweighted(bl.AdaVSPAG(**SIZES | {"projection": bl.Projection(mu=0.1, rank=6)} | settings))
    trainer(steps, precision="64-true").fit(model, datamodule=data or NoisyData())
    return model


def test_micro_batches_loader_processes_and_rereading_change_nothing(monkeypatch):
    wanted = flat_parameters(fitted())
    torch.testing.assert_close(flat_parameters(fitted(data=NoisyData(num_workers=2))), wanted, atol=0, rtol=0)
    torch.testing.assert_close(flat_parameters(fitted(micro_batch=3)), wanted, atol=1e-12, rtol=0)
    monkeypatch.setattr(batches, "_HELD_BYTES", 1)
    torch.testing.assert_close(flat_parameters(fitted(micro_batch=3)), wanted, atol=1e-12, rtol=0)


def test_a_small_step_is_the_same_with_its_products_one_at_a_time(monkeypatch):
    wanted = flat_parameters(fitted())
    monkeypatch.setattr(problems, "_IMAGE_ELEMENTS", 1)  # as on a network of many millions
    torch.testing.assert_close(flat_parameters(fitted()), wanted, atol=1e-12, rtol=0)


def test_the_diagnostics_are_logged_and_the_counts_are_right():
    model = fitted(projection=bl.Projection(mu=0.1, rank=6, keep=2))
    logged = model.trainer.callback_metrics.keys() | model.run_record.results.keys()
    names = "min_eigenvalue max_eigenvalue clamped_share residual upper_grad_clipped cross_clipped"
    assert {f"projection/{name}" for name in names.split()} <= logged
    assert {"train/lower_loss", "train/upper_loss", "solver/gradient_mapping", "solver/lower_grad_norm"} <= logged
    assert model.run_record.results["progress/samples"] == 2 * (3 * 17 + 4 * 5)
    assert model.run_record.results["progress/hessian_products"] == 3 * 6 + 4 * 2 * 2
    assert model.trainer.global_step == 7
    assert fitted(upper_small_batch=2).run_record.results["progress/samples"] == 2 * 3 * 17 + 4 * (5 + 2)


def test_the_gradient_mapping_is_the_step_over_its_size():
    model = Toy(bl.AdaPAG(upper_lr=0.5, mirror=bl.Euclidean(), regularizer=bl.Box(0, 0.2)), x=0.1, y=0.0)
    trainer().fit(model, datamodule=NoData())
    assert model.run_record.results["solver/gradient_mapping"] == pytest.approx(0.1 / 0.5)


@pytest.mark.slow
def test_one_warning_when_a_projection_dominates_for_long(recwarn):
    for bound, steps, count in ((1e3, 220, 0), (1e-3, 90, 0), (1e-3, 220, 1)):
        trainer(steps).fit(Toy(bl.AdaPAG(projection=bl.Projection(max_upper_grad=bound))), datamodule=NoData())
        assert sum("Raise `max_upper_grad`, now 0.001" in str(warning.message) for warning in recwarn) == count


def test_the_random_output_is_one_of_the_iterates():
    def x_after(steps, seed=0, **settings):
        model, data = Toy(bl.AdaPAG(**settings)), NoData()
        data.seed = seed
        trainer(steps).fit(model, datamodule=data)
        return model.upper[0].item()

    assert {x_after(3, seed, output="random") for seed in range(12)} == {x_after(steps) for steps in (1, 2, 3)}


def test_a_regularizer_of_ones_own():
    class Ceiling(bl.Regularizer):
        def prox(self, point, steps):
            assert point.shape == steps.shape == (41,)
            return point.clamp(max=0.25)

    assert fitted(regularizer=Ceiling(), mirror=bl.Adagrad()).upper[0].max() == 0.25


def test_a_default_trainer_validates_the_exact_mean():
    inputs, labels = torch.randn(11, 6), torch.arange(11) % 3

    class Plain(Reweighted):
        def upper_loss(self, batch):
            return F.cross_entropy(self.lower(batch[0]), batch[1])

    model = Plain(bl.AdaPAG(micro_batch=4))
    data = bl.BilevelData(val=TensorDataset(inputs, labels), test=TensorDataset(inputs[:3], labels[:3]))
    (validation,), (test,) = lightning.Trainer().validate(model, data), lightning.Trainer().test(model, data)
    assert validation["val/upper_loss"] == pytest.approx(model.cpu().upper_loss([inputs, labels]).item())
    assert test["test/upper_loss"] == pytest.approx(model.upper_loss([inputs[:3], labels[:3]]).item())


def test_epochs_are_only_a_count_of_steps():
    torch.manual_seed(0)
    model = Reweighted(bl.AdaVSPAG(**SIZES, projection=bl.Projection(mu=0.1, rank=6), schedule=bl.Cosine()))
    data = NoisyData()
    data.steps_per_epoch = 2
    trainer(-1, max_epochs=4, precision="64-true").fit(model, datamodule=data)
    assert torch.equal(flat_parameters(model), flat_parameters(fitted(8, schedule=bl.Cosine())))


def test_training_leaves_the_global_generator_alone():
    model, data = Reweighted(), NoisyData()
    before = torch.get_rng_state()
    trainer(2).fit(model, datamodule=data)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("step", [3, 4], ids=["large", "small"])
@pytest.mark.parametrize("loss", ["lower", "upper"])
def test_a_non_finite_step_is_not_applied(loss, step):
    def build():
        torch.manual_seed(0)
        return Reweighted(bl.AdaVSPAG(**SIZES), nn.Sequential(nn.Linear(6, 3), nn.BatchNorm1d(3)))

    wanted, model = build(), build()
    trainer(step).fit(wanted, datamodule=NoisyData())
    original = getattr(model, f"{loss}_loss")
    setattr(model, f"{loss}_loss", lambda batch: original(batch) * (torch.nan if model.global_step == step else 1))
    with pytest.raises(bl.NonFiniteError, match=f"{loss} loss is not finite at step {step}.*`{loss}_lr`, now 0.01"):
        trainer(9).fit(model, datamodule=NoisyData())
    torch.testing.assert_close(model.state_dict(), wanted.state_dict(), atol=0, rtol=0)


def with_lower_loss(loss):
    model = Reweighted()
    model.lower_loss = lambda batch: loss(model, batch)
    trainer().fit(model, datamodule=NoisyData())


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: with_lower_loss(lambda m, batch: m.lower(batch["inputs"])), "must be a scalar"),
        (lambda: with_lower_loss(lambda m, batch: m.upper[0].sum()), "does not depend on the lower"),
        (lambda: bl.BilevelModule(layer := nn.Linear(1, 1), nn.Sequential(layer)), "'weight', 'bias'.* also lower"),
        (lambda: bl.BilevelModule(nn.Linear(1, 1), nn.Tanh()), "`lower` has no trainable"),
        (lambda: bl.BilevelModule(nn.Parameter(torch.ones(1)), nn.Linear(1, 1)), "ParameterList"),
        (lambda: bl.BilevelData(Noisy(0, 0), Noisy(3, 0)), "lower data set is empty"),
        (lambda: bl.BilevelData(DataLoader(Noisy(3, 0)), Noisy(3, 0)), "no DataLoader around it"),
        (lambda: Reweighted(bl.AdaPAG(projection=bl.Projection(rank=None)), nn.Linear(99, 99)), "Set `rank`"),
        (lambda: trainer().fit(Reweighted(), DataLoader(Noisy(3, 0))), r"datamodule=BilevelData"),
        (lambda: trainer().fit(Reweighted(), datamodule=Blobs()), r"datamodule=BilevelData"),
        (lambda: trainer(precision="bf16-true").fit(Reweighted(), datamodule=NoisyData()), "use bf16-mixed"),
    ],
)
def test_bad_input_is_refused(action, words):
    with pytest.raises(bl.BilevelError, match=words):
        action()


@pytest.mark.parametrize("reshuffle", [False, True])
def test_reshuffling_meets_each_sample_once_a_pass(reshuffle):
    seen = []

    class RecordRows(lightning.Callback):
        def on_train_batch_end(self, trainer, module, outputs, step, index):
            seen.extend(step.shares["lower"].held[0]["about"][1].tolist())

    data = bl.BilevelData(Noisy(41, 0), Noisy(23, 1), reshuffle=reshuffle)
    trainer(10, callbacks=[RecordRows()]).fit(Reweighted(bl.AdaVSPAG(**SIZES)), datamodule=data)
    assert (sorted(seen[:41]) == sorted(seen[41:82]) == list(range(41))) == reshuffle
    assert seen[:41] != seen[41:82]


def test_no_array_is_larger_than_rank_times_the_variables():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.size = max(self.size, result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    lower = nn.Sequential(nn.Linear(6, 200), nn.Tanh(), nn.Linear(200, 3))
    model = Reweighted(bl.AdaVSPAG(**SIZES, projection=bl.Projection(rank=8)), lower)
    with Largest() as largest:
        trainer(4).fit(model, datamodule=NoisyData())
    assert largest.size == 8 * len(flat_parameters(lower))
