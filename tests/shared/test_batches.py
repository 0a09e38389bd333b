"""Losses and networks that change their batch, and means over something other than samples."""

import numpy as np
import pytest
import torch
from support.problems import Reweighted, Tokens, blobs, padded_tokens, trainer
from support.steps import METHODS, built, moves
from torch import nn

import bilevel_lightning as bl
from bilevel_lightning.data import batches
from bilevel_lightning.data.sources import DatasetSource


class Centred(nn.Linear):
    def __init__(self, in_place):
        torch.manual_seed(0)
        super().__init__(6, 3)
        self.in_place = in_place

    def forward(self, inputs):
        return super().forward(inputs.sub_(0.5) if self.in_place else inputs - 0.5)


class Scored(Reweighted):
    def metrics(self, batch):
        return {"again": self.upper_loss(batch)}


@pytest.mark.parametrize("copied", [0, 2**18], ids=["large", "small"])
@pytest.mark.parametrize("kind", METHODS)
def test_a_network_may_change_its_input(kind, copied, monkeypatch):
    monkeypatch.setattr(batches, "_COPIED_BYTES", copied)
    episode, found = blobs(np.random.default_rng(0)), []
    for in_place in (False, True):
        model, data = built(kind, Centred(in_place), upper_lr=0.1, period=2, small_batch=3, micro_batch=2)
        found.append(moves(model, data if kind == "shared" else bl.EpisodicData(lambda rng: episode), 2))
    torch.testing.assert_close(*found, atol=0, rtol=0)


def test_a_loss_may_take_its_batch_apart_and_metrics_get_it_whole():
    model, data = built("shared", Centred(True))
    model.__class__, original = Scored, model.upper_loss
    model.upper_loss = lambda batch: original({name: batch.pop(name) for name in list(batch)})
    trainer(2).fit(model, datamodule=data)
    assert model.run_record.results["val/again"] == model.run_record.results["val/upper_loss"]


@pytest.mark.parametrize("method", [bl.RidgeHead, bl.ANIL, bl.MAML])
def test_an_episodes_loss_may_change_its_targets(method):
    def learnt(shift):
        torch.manual_seed(0)
        model, inputs = bl.EpisodicModule(nn.Linear(2, 2), method(), bl.AdaVSPAG(large_batch=1)), torch.randn(4, 2)
        model.lower_loss = model.upper_loss = lambda outputs, targets: (outputs - shift(targets, 1)).square().mean()
        return moves(model.double(), bl.EpisodicData(lambda rng: bl.Episode(inputs, inputs, inputs, inputs)))

    torch.testing.assert_close(learnt(torch.Tensor.sub_), learnt(torch.sub), atol=0, rtol=0)


@pytest.mark.parametrize("micro_batch", [1, 2, 5])
def test_a_mean_over_tokens_does_not_depend_on_the_micro_batch(micro_batch):
    def learnt(size):
        torch.manual_seed(0)
        model, data = (
            Tokens(bl.AdaPAG(micro_batch=size, lower_steps=2, mirror=bl.Euclidean())).double(),
            padded_tokens(),
        )
        found = moves(model, data, 2)
        trainer().test(model, data, verbose=False)
        assert model.run_record.results["test/upper_loss"] == pytest.approx(
            model.upper_loss(data._source("test").dataset.tensors).item()
        )
        return found

    torch.testing.assert_close(learnt(micro_batch), learnt(14), atol=1e-12, rtol=0)


def test_terms_that_are_no_count_are_named():
    model = Tokens(bl.AdaPAG())
    model.lower_terms = lambda batch: batch[1] != -100
    with pytest.raises(bl.BilevelError, match="Return one count for the whole batch"):
        trainer().fit(model, datamodule=padded_tokens())


def test_a_whole_set_is_copied_once_until_a_loss_or_its_owner_changes_it():
    inputs, seen = torch.ones(600, 1000), []

    class Watching(bl.BilevelModule):
        def lower_loss(self, batch):
            seen.append((batch[0], batch[0][0, 0].item()))
            batch[0].mul_(3) if self.global_step == 1 else None
            return self.upper[0].sum() * self.lower(batch[0]).square().mean()

        upper_loss = lambda self, batch: self.lower.bias.sum()  # noqa: E731

        def on_train_batch_end(self, *_):
            inputs.add_(1) if self.global_step == 3 else None

    model = Watching(torch.nn.ParameterList([torch.ones(1)]), torch.nn.Linear(1000, 1), bl.AdaPAG())
    dataset = torch.utils.data.TensorDataset
    trainer(6, limit_val_batches=0).fit(model, datamodule=bl.BilevelData(dataset(inputs), dataset(torch.ones(1))))
    assert [value for _, value in seen] == [1, 1, 1, 2, 2, 2]
    assert seen[4][0] is seen[5][0] is not inputs


def test_a_data_set_is_read_in_batches_unless_it_draws_random_numbers():
    class Rows(torch.utils.data.Dataset):
        noise, single = 0.0, 0

        def __len__(self):
            return 9

        def __getitem__(self, index):
            self.single += 1
            return self.__getitems__([index])[0]

        def __getitems__(self, places):
            return [index + (self.noise * torch.rand(()) if self.noise else torch.zeros(())) for index in places]

    def load(rows, *keys):
        return DatasetSource(rows, "lower", None, False).load(np.array(keys), 0).tolist()

    rows = Rows()
    assert load(rows, 3, 1) == [3, 1] and rows.single == 0
    rows.noise = 0.5
    assert load(rows, 3, 1) == load(rows, 3) + load(rows, 1) != [3, 1]
