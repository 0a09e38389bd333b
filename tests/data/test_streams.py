"""Streams on one worker: the rows that a run gets, resuming, evaluation and what is refused."""

import threading

import lightning
import numpy as np
import pytest
import torch
from support.problems import trainer
from support.streams import Lagging, Plain, Recorder, Shuffled, Stateful, Unseeded, hugging_face, row
from torch.utils.data import IterableDataset, default_collate

import bilevel_lightning as bl
from bilevel_lightning.data import stream_feeds

slow = pytest.mark.slow


def fit(lower, steps, resume=False, solver=None, upper=None, **options):
    """Trains and saves. Steps take 22 and 7 rows in turn."""
    model, fitter = Recorder(solver), trainer(steps, limit_val_batches=0)
    data = bl.BilevelData(lower, upper or [row(0) | {"x": torch.ones(2)}], **options)
    fitter.fit(model, data, ckpt_path="last.ckpt" if resume else None, weights_only=True)
    fitter.save_checkpoint("last.ckpt")
    return model


class WithArrays(Stateful):
    def state_dict(self):
        return {"position": np.array([self.position]), "size": np.int64(self.size)}

    def load_state_dict(self, state):
        self.position = state["position"].item()


class WithEpochs(Plain):
    def set_epoch(self, epoch):
        self.first = 1000 * epoch


def test_rows_come_in_order_and_a_stream_that_ends_starts_again():
    lower = Stateful(50)
    model = fit(lower, 4, upper=WithEpochs(25), steps_per_epoch=3)
    assert model.ids() == [*range(50), *range(8)]
    assert model.ids("upper") == [*range(25), *range(1000, 1025), *range(2000, 2008)]
    assert lower.position == 0


def test_a_stream_trains_like_the_same_batches_of_a_map_style_set():
    rows = [row(number) for number in range(58)]

    class Listed(IterableDataset):
        def __iter__(self):
            return iter(rows)

    class InOrder(bl.Source):
        def __len__(self):
            return len(rows)

        def draw(self, count, position, seed):
            return np.arange(position, position + count)

        def load(self, keys, seed):
            return default_collate([rows[key] for key in keys])

    streamed, indexed = (fit(data, 4, upper=data).state_dict() for data in (Listed(), InOrder()))
    torch.testing.assert_close(streamed, indexed, rtol=0, atol=0)


def test_plain_and_unrolled_steps_take_the_next_rows():
    plain = fit(Plain(), 2, solver=bl.AdaVSPAG(large_batch=4, period=1, lower_steps=3, plain_batch=2))
    unrolled = fit(Plain(), 2, solver=bl.Unrolled(lower_steps=3, batch=4, upper_batch=1))
    for model, count in ((plain, 16), (unrolled, 24)):
        batches = [ids for step in model.seen.values() for name, ids in step.items() if name != "upper"]
        assert [number for ids in batches for number in ids] == list(range(count))


@pytest.mark.parametrize(
    "make",
    [
        lambda: Stateful(100),
        lambda: Plain(100),
        lambda: Lagging(300),
        lambda: Shuffled(40),
        lambda: WithArrays(300),
        pytest.param(lambda: hugging_face(70, 2), marks=slow),
        pytest.param(lambda: hugging_face(300, 3).shuffle(seed=1, buffer_size=16), marks=slow),
    ],
    ids=["state", "no state", "lagging state", "shuffled", "arrays", "datasets", "shuffle buffer"],
)
def test_a_run_that_resumes_twice_loses_and_repeats_no_row(make):
    whole = fit(make(), 11)
    parts = [fit(make(), steps, resume=steps > 6) for steps in (6, 9, 11)]
    assert [number for part in parts for number in part.ids()] == whole.ids()
    torch.testing.assert_close(parts[-1].state_dict(), whole.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("kind", [Stateful, WithArrays])
def test_a_state_saves_reading_the_stream_again(kind):
    solver = bl.AdaVSPAG(large_batch=500, period=1)
    fit(kind(9000), 2, solver=solver)
    before = Plain.reads
    assert fit(kind(9000), 3, resume=True, solver=solver).ids() == list(range(1000, 1500))
    assert Plain.reads - before < 500 + 150


@slow
@pytest.mark.parametrize(
    "make",
    [lambda: Stateful(100), lambda: hugging_face(300, 3).shuffle(seed=1, buffer_size=16)],
    ids=["state", "datasets"],
)
def test_reading_ahead_changes_neither_the_run_nor_its_checkpoint(make):
    whole = fit(make(), 9)
    parts = fit(make(), 5, num_workers=1), fit(make(), 7, resume=True), fit(make(), 9, resume=True, num_workers=1)
    assert [number for part in parts for number in part.ids()] == whole.ids()
    torch.testing.assert_close(parts[-1].state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_checkpoint_has_the_place_before_a_step_that_was_read_and_not_taken():
    class SavesEarly(lightning.Callback):
        def on_train_batch_start(self, trainer, *_):
            if trainer.global_step == 3:
                states.append(trainer.datamodule.state_dict()["streams"])

    states = []
    trainer(4, limit_val_batches=0, callbacks=[SavesEarly()]).fit(Recorder(), bl.BilevelData(Stateful(), Plain(9)))
    assert (states[0]["step"], states[0]["places"][0]["lower"]["row"]) == (3, 22 + 7 + 22)


def test_a_second_fit_goes_on_and_a_new_run_starts_again():
    model, data, fitter = Recorder(), bl.BilevelData(Plain(), Plain(9)), trainer(2, limit_val_batches=0)
    fitter.fit(model, data)
    fitter.fit_loop.epoch_loop.max_steps, fitter.should_stop = 4, False
    fitter.fit(model, data)
    assert model.ids() == list(range(58))
    trainer(1, limit_val_batches=0).fit(model := Recorder(), data)
    assert model.ids() == list(range(22))


class ChangedLater(Stateful):
    def numbers(self, start=0):
        return (number + 500 * (number > 40) for number in super().numbers(start))


@pytest.mark.parametrize(
    ("before", "after", "message"),
    [
        (Unseeded(200), Unseeded(200), "cannot be replayed.*Give it `state_dict`"),
        (Stateful(200), Stateful(200, first=1), "the lower stream begins with other rows"),
        (Stateful(200), ChangedLater(200), "does not have the rows that the checkpoint had read last"),
        (Plain(200), Plain(50), "does not have the rows"),
        ([row(0)], Plain(50), "1 lower samples.*now streamed lower samples"),
    ],
)
def test_resuming_is_refused_where_it_would_be_on_other_rows(before, after, message):
    fit(before, 4)
    with pytest.raises(bl.BilevelError, match=message):
        fit(after, 6, resume=True)


def test_a_state_is_trusted_if_the_rows_have_noise_of_their_own():
    class Noisy(Stateful):
        def __iter__(self):
            return (sample | {"x": np.random.default_rng().random(2)} for sample in super().__iter__())

    fit(Noisy(), 6)
    with pytest.warns(UserWarning, match="goes on from its `state_dict`"):
        assert fit(Noisy(), 7, resume=True).ids() == list(range(87, 109))


def test_a_state_that_a_checkpoint_cannot_hold_is_replayed():
    class Opaque(Stateful):
        def state_dict(self):
            return {"position": range(self.position)}

    with pytest.warns(UserWarning, match="is not stored"):
        fit(Opaque(), 6)
        assert fit(Opaque(), 7, resume=True).ids() == list(range(87, 109))


def test_a_collate_function_may_change_its_rows():
    def collate(rows):
        return {"id": torch.tensor([sample.pop("id") for sample in rows]), "x": torch.stack([s["x"] for s in rows])}

    solver = bl.Unrolled(lower_steps=2, batch=4, upper_batch=1)
    model = fit(Plain(), 1, solver=solver, upper=Plain(), collate_fn=collate)
    torch.testing.assert_close(model.state_dict(), fit(Plain(), 1, solver=solver, upper=Plain()).state_dict())


def test_an_automatic_micro_batch_takes_no_rows():
    assert fit(Stateful(), 1, solver=bl.AdaVSPAG(large_batch=5, micro_batch="auto")).ids() == list(range(5))


def test_an_evaluation_reads_every_row_once():
    data = bl.BilevelData(Plain(), Plain(), test={"a": Stateful(21), "b": Plain(3, first=10)})
    scores = trainer().test(Recorder(), data, verbose=False)[-1]
    assert (scores["test/a/id"], scores["test/b/id"]) == pytest.approx((10, 11))
    (scores,) = trainer().validate(Recorder(bl.AdaVSPAG()), data, verbose=False)
    assert scores["val/id"] == pytest.approx(1023 / 2)
    assert "val: at most the first 1,024 rows of upper" in data.describe()


def test_an_endless_test_stream_needs_a_limit_and_is_refused_before_training(monkeypatch):
    monkeypatch.setattr(stream_feeds, "_MAX_EVALUATED_ROWS", 100)
    model, data = Recorder(), bl.BilevelData(Plain(), Plain(5), test=Plain())
    with pytest.raises(bl.BilevelError, match=r"may never end.*`limit_test_batches`"):
        bl.Run().fit(trainer(2, default_root_dir="run"), model, data)
    assert not model.seen
    assert trainer(limit_test_batches=20).test(model, data, verbose=False)[0]["test/id"] == pytest.approx(159 / 2)


class Once(IterableDataset):
    def __init__(self):
        self.rows = iter(Plain(30))

    def __iter__(self):
        return self.rows


class Locked(Stateful):
    def __init__(self):
        self.lock = threading.Lock()


@pytest.mark.parametrize(
    ("make", "solver", "message"),
    [
        (lambda: Plain(0), None, "The lower stream is empty"),
        (Once, None, "has ended, and gives no rows when it is read again"),
        (Locked, None, "cannot be copied"),
        (Plain, bl.AdaPAG(), "Set the solver's batch size"),
        (lambda: iter(Plain()), None, "or an `IterableDataset`"),
    ],
)
def test_a_stream_that_cannot_be_trained_on_is_named(make, solver, message):
    with pytest.raises(bl.BilevelError, match=message):
        fit(make(), 4, solver=solver)


@slow
def test_derivatives_are_checked_on_streams():
    assert "lower" in bl.check(Recorder(), bl.BilevelData(Stateful(), Plain(30)), accelerator="cpu")


def test_rows_of_a_stream_cannot_be_scored():
    with pytest.raises(bl.BilevelError, match="rows have no numbers"):
        bl.score(Recorder(), bl.BilevelData(Plain(9), Plain(9)))
