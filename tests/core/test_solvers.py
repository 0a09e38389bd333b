"""One suite for every solver. `test_workers.py` and `test_sharding.py` run them in several processes."""

from itertools import pairwise

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from support import transcriptions as rules
from support.baselines import BASELINES
from support.problems import Backbone, NoisyData, Reweighted, trainer
from support.smooth import Functional, f, g
from torch.utils.data import TensorDataset

import bilevel_lightning as bl
from bilevel_tasks import NoData

pytestmark = pytest.mark.usefixtures("float64")

BOUNDS = (0.3, 0.7, 0.8, 0.5)
FALLING = {"batch": 6, "damping": 0.8, "offset": 3.0, "renewal": 0.7}
PAPER = {"tau": 0.99, "rho": 1e-3, "weight": 0.1} | dict(zip(("mu", "big_l", "c_fy", "c_gxy"), BOUNDS, strict=True))


def paper(q):
    return lambda x, y, batches, a, b: rules.paper(x, y, batches, q, gamma=a, lam=b, **PAPER)[0]


def falling(power):
    return {"k": 0.8 * 3**power, "m": 3, "c": 0.7}


# Each class with its settings, and its transcription with the same ones in the papers' letters.
RULES = {
    "AdaPAG": (bl.AdaPAG, {}, paper(1), {}),
    "AdaVSPAG": (bl.AdaVSPAG, {"large_batch": 16, "small_batch": 5, "period": 4}, paper(4), {}),
    "BOME": (bl.BOME, {}, rules.bome, {"inner": 0.08, "T": 10, "eta": 0.5}),
    "VPBGD": (bl.VPBGD, {"penalty": 3.0, "ramp": 8}, rules.vpbgd, {"inner": 0.08, "T": 1, "bound": 3, "ramp": 8}),
    "V-PBSGD": (
        bl.VPBGD,
        {"penalty": 3.0, "ramp": 8, "batch": 6, "inner_steps": 2, "inner_lr": 0.05},
        rules.vpbgd,
        {"inner": 0.05, "T": 2, "bound": 3, "ramp": 8},
    ),
    "GALET": (bl.GALET, {"inner_steps": 2, "solve_steps": 4, "rho": 0.1}, rules.galet, {"N": 2, "T": 4, "rho": 0.1}),
    "GALET's own rho": (bl.GALET, {"solve_steps": 3}, rules.galet, {"N": 1, "T": 3, "rho": None}),
    "MGBiO": (bl.MGBiO, {"damping": 0.6}, rules.mgbio, {"k": 0.6, "m": 1, "power": 0, "c": 0, "bounds": BOUNDS}),
    "MSGBiO": (bl.MSGBiO, FALLING, rules.mgbio, falling(1 / 2) | {"power": 1 / 2, "bounds": BOUNDS}),
    "VRMSGBiO": (bl.VRMSGBiO, FALLING, rules.mgbio, falling(1 / 3) | {"power": 1 / 3, "bounds": BOUNDS}),
    "VRBiAdam": (
        bl.VRBiAdam,
        FALLING | {"terms": 3, "lipschitz": 4.0, "decay": 0.8, "rho": 0.1, "lower_rho": 0.3},
        rules.vrbiadam,
        falling(1 / 3) | {"K": 3, "L": 4, "tau": 0.8, "rho": 0.1, "lower_rho": 0.3},
    ),
}
KINDS = list(dict.fromkeys(kind for kind, *_ in RULES.values()))


class Products(Callback):
    def __init__(self):
        self.totals = [0]

    def on_train_batch_end(self, trainer, module, *_):
        self.totals.append(module.solver_state.products)


@pytest.mark.parametrize("micro_batch", [None, 7])
@pytest.mark.parametrize("name", RULES)
def test_it_follows_its_transcription(name, micro_batch):
    kind, settings, rule, letters = RULES[name]
    x, y = torch.tensor([0.6, -0.5, 0.02, 0.3]), torch.tensor([0.3, -0.2, 0.4, 0.1, -0.3])
    common = {"projection": bl.Projection(*BOUNDS, rank=None), "regularizer": bl.L1(0.1), "micro_batch": micro_batch}
    model, products = Functional(f, g, x, y, kind(upper_lr=0.03, lower_lr=0.08, **common, **settings)), Products()
    data = bl.BilevelData(TensorDataset(torch.randn(18, 5)), TensorDataset(torch.randn(20, 5)))
    trainer(12, callbacks=[products]).fit(model, datamodule=data)
    if "batch" in settings:
        assert {len(batch[0]) for step in model.batches for batch in step.values()} == {6}
    if kind is bl.VRBiAdam:  # k factors and G take k + 1 products, at each point
        counts = [after - before for before, after in pairwise(products.totals)]
        letters = letters | {"factors": [counts[0] - 1, *(count // 2 - 1 for count in counts[1:])]}
        assert set(letters["factors"]) == {0, 1, 2}
    wanted = [
        tuple(map(torch.as_tensor, iterate))
        for iterate in rule(x.numpy(), y.numpy(), model.batches, a=0.03, b=0.08, **letters)
    ]
    torch.testing.assert_close(model.iterates, wanted, atol=1e-10, rtol=0)


CURVATURE, COUPLING = torch.tensor([[1.6, 0.3], [0.3, 1.2]]).double(), torch.tensor([[1.0, 0.5], [-0.4, 0.8]]).double()
# A penalty's bias, and the noise of a constant barrier or of a random series, stay until the step sizes fall.
TOLERANCES = {bl.BOME: 1e-2, bl.VPBGD: 3e-2, bl.VRBiAdam: 5e-2, bl.MSGBiO: 1e-4}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow
def test_with_its_defaults_it_reaches_the_answer_of_a_coupled_problem(kind):
    # y*(x) = Cx, and F(x) = ‖Cx − 1‖²/2 + ‖x‖²/4.
    answer = torch.linalg.solve(COUPLING.T @ COUPLING + torch.eye(2) / 2, COUPLING.sum(0))
    upper_lr = {bl.AdaPAG: 0.05, bl.AdaVSPAG: 0.05, bl.VRBiAdam: 0.012}.get(kind, 0.3)  # the adaptive ones
    model = Functional(
        lambda x, y, _: (y - 1).square().sum() / 2 + x.square().sum() / 4,
        lambda x, y, _: (y - COUPLING @ x) @ CURVATURE @ (y - COUPLING @ x) / 2,
        torch.tensor([-1.0, 2.0]),
        torch.zeros(2),
        kind(upper_lr=upper_lr, lower_lr=0.3, schedule=bl.Cosine()),
    )
    trainer({bl.VPBGD: 1500, bl.VRBiAdam: 600, bl.GALET: 120}.get(kind, 300)).fit(model, datamodule=NoData())
    torch.testing.assert_close(model.iterates[-1], (answer, COUPLING @ answer), atol=TOLERANCES.get(kind, 1e-5), rtol=0)


SOLVERS = BASELINES | {
    "AdaPAG": lambda projection: bl.AdaPAG(projection=projection),
    "AdaVSPAG": lambda projection: bl.AdaVSPAG(
        projection=projection, lower_lr="auto", lower_mirror=bl.Euclidean(), large_batch=19, small_batch=5, period=4
    ),
}


def fitted(solver, steps=10, start=None, **settings):
    torch.manual_seed(0)
    model = Reweighted(solver)
    trainer(steps, **settings).fit(model, datamodule=NoisyData(), ckpt_path=start, weights_only=True)
    return model


def stored_at_3(solver):
    saver = ModelCheckpoint(".", "{step}", every_n_train_steps=3, save_top_k=-1)
    return fitted(solver, callbacks=[saver], enable_checkpointing=True)


@pytest.mark.parametrize("name", SOLVERS)
def test_it_resumes_bit_for_bit_and_logs(name):
    solver = SOLVERS[name](bl.Projection("auto", rank=3, warm=True))
    whole, resumed = stored_at_3(solver), fitted(solver, start="step=3.ckpt")
    torch.testing.assert_close(resumed.state_dict(), whole.state_dict(), atol=0, rtol=0)
    logged = ("train/upper_loss", "train/lower_loss", "solver/hypergradient_norm", "solver/gradient_mapping")
    assert all(
        resumed.run_record.results[key] == whole.run_record.results[key] > 0
        for key in (*logged, "progress/evaluations")
    )
    assert all("/" in key for key in whole.run_record.results)


def test_another_solver_does_not_take_over_a_baselines_state():
    stored_at_3(bl.MSGBiO())
    with pytest.raises(bl.BilevelError, match="has the solver MSGBiO, and this module has VRBiAdam"):
        fitted(bl.VRBiAdam(), start="step=3.ckpt")


@pytest.mark.parametrize("kind", [bl.MSGBiO, bl.VRMSGBiO])
def test_a_renewed_subspace_on_the_whole_data_is_as_good_as_a_new_one(kind):
    """With `renewal` so high that β is 1, and a period of 1, both are MGBiO."""
    settings = {"projection": bl.Projection(0.3, rank=3, probes=0), "batch": None, "damping": 1.0}
    wanted = fitted(bl.MGBiO(**settings), 4)
    found = fitted(kind(**settings, offset=1e30, renewal=9.0, period=1), 4)
    torch.testing.assert_close(
        found.state_dict(), wanted.state_dict(), atol=1e-9 if kind is bl.MSGBiO else 1e-3, rtol=0
    )


@pytest.mark.parametrize("kind", KINDS[2:])
def test_a_baseline_refuses_episodes_and_bad_settings(kind):
    with pytest.raises(bl.BilevelError, match="lives across steps; use AdaVSPAG"):
        bl.EpisodicModule(Backbone(), solver=kind())
    with pytest.raises(bl.BilevelError, match=r"(?s)`upper_lr` is 0.*`batch` is 0"):
        kind(upper_lr=0, batch=0)
