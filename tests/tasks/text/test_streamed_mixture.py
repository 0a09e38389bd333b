"""Mixtures with sources that are streams."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support.files import write_texts
from support.problems import trainer
from support.streams import Plain, Sentences
from torch.utils.data import ChainDataset

import bilevel_lightning as bl
from bilevel_tasks import ByteTransformer, Mixture, TextSources
from bilevel_tasks.pretrained.causal_lm import Bytes
from bilevel_tasks.text.streams import windows_of
from bilevel_tasks.text.windows import PADDING


@pytest.fixture(autouse=True)
def _texts(_isolated):
    write_texts(Path("text"))


class Watched(Mixture):
    """Keeps every window that it trains on."""

    def on_train_batch_start(self, batch, _):
        for name, share in batch.shares.items():
            for index in range(len(share.parts) * (name != "upper")):
                part = share.batch(index)
                self.windows += (part["tokens"] if name == "lower" else part).tolist()


def fit(streams, steps, resume=False, **options):
    torch.manual_seed(0)
    projection = bl.Projection(mu=0.1, lipschitz=1e6, rank=1, probes=0, products="difference")
    sizes = {"large_batch": 8, "period": 1, "lower_steps": 2, "plain_batch": 40}
    mirrors = {"mirror": bl.RMSProp(rho=1e-8, debias=True), "lower_mirror": bl.TorchOptimizer("AdamW")}
    solver = bl.AdaVSPAG(upper_lr=0.4, lower_lr=0.016, **sizes, projection=projection, **mirrors)
    model, fitter = Watched(ByteTransformer(width=16), solver, **options), trainer(steps, limit_val_batches=0)
    model.windows = []
    data = TextSources("text", context=8, streams=streams)
    fitter.fit(model, data, ckpt_path="last.ckpt" if resume else None, weights_only=True)
    fitter.save_checkpoint("last.ckpt")
    return model


def text_of(documents):
    return "".join(row["text"] + "\n" for row in documents if row["text"]).encode()


def test_windows_predict_each_token_once_and_resume_at_any_of_them():
    def stream():
        return windows_of(Sentences("abç", 9), "a", "text", Bytes(), 8)

    windows, states = zip(*((window, source.state_dict()) for source in [stream()] for window in source), strict=True)
    predicted = np.concatenate([window[1:] for window in windows])
    assert bytes(predicted[predicted != PADDING].tolist()) == text_of(Sentences("abç", 9))
    assert [window[0] for window in windows] == [ord("\n"), *(window[-1] for window in windows[:-1])]
    for count, state in enumerate(states, 1):
        (resumed := stream()).load_state_dict(state)
        assert [window.tolist() for window in resumed] == [window.tolist() for window in windows[count:]]


def test_a_stream_is_drawn_by_its_weight_and_in_order():
    shutil.rmtree("text/train")
    streams = {"big": Sentences("ABC"), "small": Sentences("xyz")}
    model = fit(streams, 1, learn=False, weights={"big": 3, "small": 1})
    big = [window for window in model.windows if not set(window) & set(b"xyz")]
    assert (len(big), len(model.windows)) == (60, 80)
    assert bytes(token for window in big for token in window[1:]) == text_of(Sentences("ABC"))[:480]
    for half in (model.windows[:20], model.windows[20:40]):  # as two workers would divide the first batch
        assert 0 < sum(window in big for window in half) < 20


def of_datasets():
    os.environ.update(HF_DATASETS_OFFLINE="1", HF_UPDATE_DOWNLOAD_COUNTS="0")
    import datasets

    return datasets.Dataset.from_list(list(Sentences("abcde", 20))).to_iterable_dataset(2)


@pytest.mark.slow
def test_the_windows_of_a_shard_are_those_of_its_documents():
    stream, documents = windows_of(of_datasets(), "a", "text", Bytes(), 8), list(Sentences("abcde", 20))
    assert stream.num_shards == 2
    predicted = np.concatenate([window[1:] for window in stream.shard(2, 1, contiguous=False)])
    assert bytes(predicted[predicted != PADDING].tolist()) == text_of(documents[10:])


@pytest.mark.slow
def test_a_mixture_of_files_and_streams_resumes_bit_for_bit():
    def streams():
        stateless = ChainDataset([of_datasets().shuffle(seed=0)])
        return {"state": Sentences("abcde"), "datasets": of_datasets(), "no state": stateless}

    whole = fit(streams(), 10)
    first, second = fit(streams(), 7), fit(streams(), 10, resume=True)
    assert first.windows + second.windows == whole.windows
    torch.testing.assert_close(second.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert list(whole.mixture()) == ["=far", "near", "other", "datasets", "no state", "state"]


@pytest.mark.slow
def test_it_learns_the_stream_that_is_like_the_target():
    Path("text/train/near.txt").unlink()
    weights = fit({"like": Sentences("abcdeç"), "unlike": Sentences("KLMNOP")}, 20).mixture()
    assert weights["like"] > 0.6


@pytest.mark.parametrize(
    ("streams", "message"),
    [
        ({"near": Sentences("a")}, "both a stream and a text"),
        ({"Catalan": Sentences("a")}, "is the target"),
        ({"a": ["a text"]}, "give an `IterableDataset`"),
        ({"a": Plain()}, "has no 'text'. Set `data.field` to one of: id, x"),
        ({"a": Sentences("a", 0)}, "The a stream is empty"),
    ],
)
def test_a_bad_stream_is_named(streams, message):
    with pytest.raises(bl.BilevelError, match=message):
        fit(streams, 1)
