"""What users subclass and name: solvers of their own, and their own attributes on a module."""

import types
from dataclasses import dataclass

import pytest
import torch
from support.baselines import Barrier
from support.commands import checkpoint
from support.problems import NoisyData, Reweighted, trainer
from support.references import flat_parameters
from support.smooth import Functional, f, g
from torch.utils.data import TensorDataset

import bilevel_lightning as bl


def test_a_rule_of_ones_own_follows_its_transcription(float64):
    x, y = torch.randn(4) / 3, torch.randn(5) / 3
    model, z = Functional(f, g, x, y, Barrier(0.01, 0.02)), y
    trainer(6).fit(model, datamodule=bl.BilevelData(*(TensorDataset(torch.randn(20, 5)) for _ in "ab")))
    upper, lower = torch.func.grad(f, (0, 1)), torch.func.grad(g, (0, 1))
    for batch, found in zip(model.batches, model.iterates, strict=True):
        z = z - 0.02 * lower(x, z, batch["lower"])[1]
        (u, h), (a, v), (b, _) = upper(x, y, batch["upper"]), lower(x, y, batch["lower"]), lower(x, z, batch["lower"])
        weight = 1 + (h @ v).abs()
        x, y = x - 0.01 * (u + weight * (a - b)), y - 0.02 * (h + weight * v)
        torch.testing.assert_close(found, (x, y), atol=1e-12, rtol=0)
    assert model.run_record.results["solver/weight"] == pytest.approx(float(weight))
    assert (model.run_record.results["progress/samples"], model.run_record.results["progress/evaluations"]) == (
        6 * 14,
        6 * 28,
    )


@dataclass(frozen=True, kw_only=True)
class Wrapped(bl.AdaVSPAG):
    def step(self, estimator, point, state, **settings):
        before = [vector.clone() for vector in point]
        assert len(estimator.large(point).gradients) == 2
        result = super().step(estimator, point, state, **settings)
        assert all(map(torch.equal, before, point))
        return result._replace(diagnostics=result.diagnostics | {"solver/own": 1.0})


def test_a_subclass_that_keeps_the_papers_step():
    solver = Wrapped(large_batch=9, period=1)

    def fitted(solver):
        torch.manual_seed(0)
        model = Reweighted(solver)
        trainer(3).fit(model, datamodule=NoisyData())
        return flat_parameters(model)

    assert torch.equal(fitted(solver), fitted(bl.AdaVSPAG(large_batch=9, period=1)))


@pytest.mark.parametrize(
    ("base", "method"),
    [
        (bl.Solver, "update"),
        (bl.Mirror, "step"),
        (bl.DiagonalMirror, "diagonal"),
        (bl.Regularizer, "prox"),
        (bl.Schedule, "factor"),
    ],
)
def test_an_incomplete_subclass_fails_when_it_is_built(base, method):
    class Incomplete(base):
        pass

    with pytest.raises(TypeError, match=f"abstract method '?{method}"):
        Incomplete()


def test_a_users_own_attributes_stay_theirs():
    model, attributes = Reweighted(), {"config": types.SimpleNamespace(width=3), "results": [], "diagnostics": "mine"}
    attributes |= {name: torch.nn.Identity() for name in ("_network", "_run", "_groups", "_sums", "initialize")}
    for name, value in attributes.items():
        setattr(model, name, value)
    assert "val/upper_loss" in bl.Run().fit(trainer(2, default_root_dir="run"), model, NoisyData())
    assert all(getattr(model, name) is value for name, value in attributes.items())
    assert checkpoint("run")["bilevel_lightning"]["config"] is None


def test_the_runs_record_is_apart_from_the_module_and_a_plain_config_is_stored():
    model = Reweighted()
    assert model.run_record.config is None
    model.config, model.results = {"width": 3}, {"mine": 1.0}
    bl.Run().fit(trainer(2, default_root_dir="run"), model, NoisyData())
    assert (model.solver_state.step, checkpoint("run")["bilevel_lightning"]["config"]) == (2, {"width": 3})
    assert model.results == {"mine": 1.0} != model.run_record.results
    with pytest.raises(bl.BilevelError, match="written from Python"):
        bl.load_model(checkpoint("run"))
