import weakref

import torch
from support.problems import NoisyData, Reweighted, trainer

import bilevel_lightning as bl


class Watched(Reweighted):
    """Notes at each lower pass how many tensors of earlier lower passes are still saved for a backward pass."""

    def lower_loss(self, batch):
        self.alive.append(len(self.saved))

        def pack(tensor):
            detached = tensor.detach()
            self.saved[id(detached)] = detached
            return detached

        with torch.autograd.graph.saved_tensors_hooks(pack, lambda tensor: tensor):
            return super().lower_loss(batch)


def test_each_product_reuses_one_graph_and_no_two_are_in_memory_together():
    model = Watched(bl.AdaVSPAG(large_batch=18, micro_batch=6, projection=bl.Projection(mu=0.1, rank=4, probes=0)))
    model.alive, model.saved = [], weakref.WeakValueDictionary()
    trainer(1).fit(model, datamodule=NoisyData())
    assert model.alive == [0] * (3 + 4 * 2)
