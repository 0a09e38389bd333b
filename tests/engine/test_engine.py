"""The engine takes whole steps with no Lightning in the process, and they are the Trainer's steps."""

import sys
import traceback
from pathlib import Path

import torch
from support.commands import ROOT, launch
from support.problems import NoisyData, Reweighted, trainer
from support.smooth import Functional
from torch.utils.data import TensorDataset

import bilevel_lightning as bl

PROGRAM = """
import sys, torch
from torch import nn
from bilevel_lightning import AdaVSPAG
from bilevel_lightning.data.sources import DatasetSource
from bilevel_lightning.data.sampler import StepSampler
from bilevel_lightning.engine.engine import StepEngine
from bilevel_lightning.engine.variables import Placement
from bilevel_lightning.engine.state.run_state import RunState
from bilevel_lightning.shared.batch import SharedLosses
from bilevel_lightning.shared.objective import SharedObjective

x, y, rows = torch.load("start.pt")
layers, solver = nn.ParameterList([x, y]), AdaVSPAG(large_batch=9, small_batch=3, period=2)
x, y = layers
losses = {"upper": lambda batch: (batch[0] @ y - 2).square().mean()}
losses["lower"] = lambda batch: (batch[0] @ (y - x)).cos().mean()
state = RunState(solver.State())
objective = SharedObjective(layers, [[x], [y]], SharedLosses(losses), solver.projection, Placement(), state.metrics)
engine = StepEngine(solver, objective, Placement(), state)
source = DatasetSource(torch.utils.data.TensorDataset(rows), "lower", None, False)
sampler = StepSampler({"lower": source, "upper": source}, 0, 0, 1, 1024, torch.float32, solver)
for step in range(3):
    engine.step(sampler[step])
assert state.solver.step == 3 and "lightning" not in sys.modules
torch.save([x.detach(), y.detach()], "end.pt")
"""


def test_whole_steps_without_lightning():
    x, y, rows = start = torch.randn(5), torch.randn(5), torch.randn(20, 5)
    torch.save(start, "start.pt")
    launch(["-c", PROGRAM], [sys.executable])
    model = Functional(
        lambda x, y, batch: (batch[0] @ y - 2).square().mean(),
        lambda x, y, batch: (batch[0] @ (y - x)).cos().mean(),
        x,
        y,
        bl.AdaVSPAG(large_batch=9, small_batch=3, period=2),
    )
    trainer(3).fit(model, datamodule=bl.BilevelData(TensorDataset(rows), TensorDataset(rows), seed=0))
    torch.testing.assert_close(tuple(torch.load("end.pt")), model.iterates[-1], atol=0, rtol=0)
    assert not torch.equal(x, model.iterates[-1][0])


def test_a_shared_step_passes_through_six_files_on_its_way_to_a_loss():
    model, ways = Reweighted(bl.AdaVSPAG(large_batch=9, small_batch=3, period=2, lower_steps=2)), []
    model.lower.register_forward_hook(lambda *_: ways.append({frame.filename for frame in traceback.extract_stack()}))
    trainer(2, limit_val_batches=0).fit(model, datamodule=NoisyData())
    assert max(sum(Path(file).is_relative_to(ROOT / "bilevel_lightning") for file in way) for way in ways) == 6


def test_a_module_with_nothing_left_to_train_is_still_scored():
    model = Reweighted().requires_grad_(False)
    assert trainer().validate(model, datamodule=NoisyData(), verbose=False)[0]["val/upper_loss"] > 0
