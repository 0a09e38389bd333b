"""The size and the timing of the collectives. `support/traffic.py` makes the runs on real processes."""

import sys

import pytest
import torch
from support.commands import launch


def outcomes(part, workers):
    launch([part, workers], [sys.executable, "-m", "support.traffic"])
    return [torch.load(f"{part}-{workers}-{rank}.pt") for rank in range(workers)]


@pytest.mark.slow
def test_buckets_are_sent_during_the_backward_pass_and_change_no_result():
    (alone,), workers = outcomes("overlap", 1), outcomes("overlap", 2)
    for name, wanted in alone.items():
        for found in workers:
            torch.testing.assert_close(found[name]["weights"], wanted["weights"], atol=1e-9, rtol=0)
        assert workers[1][name]["sent early"] > 0 == wanted["sent early"], name


@pytest.mark.extended
def test_two_copies_of_two_shards_train_and_resume_as_one_worker():
    workers, (alone,) = outcomes("replicas", 4), outcomes("replicas", 1)
    for name, wanted in alone.items():
        for found in workers:
            for part in ("weights", "resumed"):
                torch.testing.assert_close(found[name][part], wanted[part], atol=1e-7, rtol=0)
        assert workers[0][name]["held"] == workers[2][name]["held"] > wanted["held"] / 2.5


@pytest.mark.slow
def test_shards_gather_in_bfloat16_and_sum_each_gradient_once():
    (alone,), (found, _) = outcomes("sizes", 1), outcomes("sizes", 2)
    size = 4 * (7 * 100 + 101 * 4 + 8)
    # Each of three passes gathers the weights twice.
    for name, copies in (("float32", 6 + 1), ("bfloat16", 3 + 1), ("no room", 6 + 3)):
        assert found[name]["bytes"] == pytest.approx(copies * size, rel=0.02)
        tolerance = 0.01 if name == "bfloat16" else 1e-6
        torch.testing.assert_close(found[name]["weights"], alone[name]["weights"], atol=tolerance, rtol=0)
