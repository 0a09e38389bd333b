"""One plain step, which moves the variables by minus their gradients."""

import copy

import torch

import bilevel_lightning as bl

from .problems import NoisyData, Reweighted, blobs, trainer

METHODS = {
    "shared": None,
    "logistic": bl.LogisticHead,
    "protonet": bl.ProtoNet,
    "anil": bl.ANIL,
    "imaml": bl.IMAML,
    "maml": bl.MAML,
}


def built(kind, network, products="exact", **settings):
    torch.manual_seed(0)
    projection = bl.Projection(0.1, rank=4, probes=0, products=products)
    sizes = {"upper_lr": 1.0, "large_batch": 4 if kind == "shared" else 1, "period": 1, "mirror": bl.Euclidean()}
    solver = bl.AdaVSPAG(projection=projection, **sizes | settings)
    if kind == "shared":
        return Reweighted(solver, network).double(), NoisyData()
    return bl.EpisodicModule(network, METHODS[kind](), solver).double(), bl.EpisodicData(blobs)


def moves(model, data, steps=1, **settings):
    """Of every weight and buffer, in their order."""
    before = copy.deepcopy(list(model.state_dict().values()))
    trainer(steps, limit_val_batches=0, **settings).fit(model, datamodule=data)
    return [after - first for after, first in zip(model.state_dict().values(), before, strict=True)]
