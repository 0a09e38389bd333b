"""What workers send, and when. `support/traffic.py` makes the runs on real processes."""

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
