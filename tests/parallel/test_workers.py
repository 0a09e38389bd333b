"""Any number of real processes gives the same run."""

import sys

import pytest
import torch
from support.commands import launch
from support.scenarios import SCENARIOS

FEW = ("logistic", "shared", "lower steps", "unrolled")  # which every run of the tests checks
TWO_GPUS = pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")


@pytest.mark.parametrize(
    ("accelerator", "backend", "counts", "names"),
    [
        ("cpu", "gloo", (1, 2), FEW),
        pytest.param("cpu", "gloo", (1, 2), None, marks=pytest.mark.slow),
        pytest.param("cpu", "gloo", (1, 3), None, marks=pytest.mark.extended),
        pytest.param("cuda", "nccl", (1, 2), None, marks=[pytest.mark.slow, TWO_GPUS]),
    ],
)
def test_one_two_and_three_workers_agree(accelerator, backend, counts, names, tmp_path):
    names = names or SCENARIOS
    for workers in counts:
        launch([workers, tmp_path, accelerator, *names], [sys.executable, "-m", "support.scenarios"])
    alone = torch.load("1-0.pt")
    for workers in counts[1:]:
        ranks = [torch.load(f"{workers}-{rank}.pt") for rank in range(workers)]
        assert ranks[0]["backend"] == backend
        for name in names:
            first = ranks[0][name]
            for other in ranks[1:]:
                torch.testing.assert_close(other[name]["weights"], first["weights"], atol=0, rtol=0)
            if name == "shared batch norm":  # its batch statistics depend on the rank's samples
                assert first["weights"]["lower.1.num_batches_tracked"] == 8
                continue
            for part in ("weights", "results"):
                torch.testing.assert_close(
                    first[part], alone[name][part], atol=1e-9, rtol=0, msg=f"{name}: {{}}".format
                )
        for name in ("implicit", "through training"):
            torch.testing.assert_close(ranks[-1][name], alone[name], atol=1e-10, rtol=0)
        for name in ("shared", "logistic"):  # the step's, and the one by which Lightning looks for SIGTERM
            assert sorted(ranks[0][name]["calls"]) == ["c10d::allreduce_", "c10d::broadcast_"]
