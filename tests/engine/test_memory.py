"""How many vectors of the lower network's size a step holds. The count is exact, so it is a test."""

import weakref

import pytest
import torch
from support.problems import NoisyData, Reweighted, trainer
from support.references import flat_parameters
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import bilevel_lightning as bl
from bilevel_lightning.core import problems


class Peak(TorchDispatchMode):
    """Tracks the peak bytes of the live storages that were created under it."""

    def __init__(self, known):
        super().__init__()
        self.now = self.most = 0
        self._seen = weakref.WeakSet(tensor.untyped_storage() for tensor in known)

    def _change(self, size):
        self.now += size
        self.most = max(self.most, self.now)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        for storage in (leaf.untyped_storage() for leaf in tree_leaves(result) if isinstance(leaf, torch.Tensor)):
            if storage not in self._seen:
                self._seen.add(storage)
                self._change(storage.nbytes())
                weakref.finalize(storage, self._change, -storage.nbytes())
        return result


@pytest.mark.parametrize("products", ["exact", "difference"])
@pytest.mark.parametrize(
    "mirror",
    [bl.TorchOptimizer("AdamW"), bl.RMSProp(debias=True), bl.Euclidean()],
    ids=["AdamW", "RMSProp", "Euclidean"],
)
@pytest.mark.parametrize(
    ("settings", "projection", "vectors"),
    [
        ({"period": 1, "lower_steps": 3}, {"probes": 0}, 9),
        ({"period": 1, "micro_batch": 1}, {}, 10),
        ({"period": 2, "lower_steps": 2, "carry": 0.0}, {"keep": 1}, 10),
        ({"period": 3}, {}, 15),  # the paper's recursion also holds the last point and its estimates
    ],
)
@pytest.mark.slow
def test_a_step_at_rank_3(settings, projection, vectors, mirror, products, monkeypatch):
    monkeypatch.setattr(problems, "_IMAGE_ELEMENTS", 1)  # as on a network of many millions
    monkeypatch.setattr("bilevel_lightning.core.vectors.LONG", 2**15)
    lower = nn.Sequential(nn.Linear(6, 150), *(nn.Linear(150, 150) for _ in range(12)), nn.Linear(150, 3))
    projection = bl.Projection(rank=3, products=products, **projection)
    solver = bl.AdaVSPAG(large_batch=2, small_batch=2, lower_lr=1e-5, projection=projection, mirror=mirror, **settings)
    model, size = Reweighted(solver, lower), flat_parameters(lower).nbytes
    with Peak(model.parameters()) as peak:
        trainer(2 + (settings["period"] > 1), limit_val_batches=0).fit(model, datamodule=NoisyData())
    assert 6 < 1 + peak.most / size < vectors + (products == "exact") + 0.7  # the fraction is one layer's gradient
