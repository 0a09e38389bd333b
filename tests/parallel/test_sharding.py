"""Any number of shards gives the same run, and its checkpoints load on any other number."""

import sys

import pytest
import torch
from support.commands import launch
from support.shards import SCENARIOS, Runs

SOURCES = {0: "", 1: 0, 2: 2, 3: 2}  # For each number of shards, that of the checkpoints which it resumes.
FEW = ("adam, recomputed", "logistic")  # which every run of the tests checks
TWO_GPUS = pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")


@pytest.mark.parametrize(
    ("accelerator", "counts", "names"),
    [
        ("cpu", (0, 2), FEW),
        pytest.param("cpu", (0, 2), None, marks=pytest.mark.slow),
        pytest.param("cpu", (0, 1, 2, 3), None, marks=pytest.mark.extended),
        pytest.param("cuda", (0, 1, 2), None, marks=[pytest.mark.slow, TWO_GPUS]),
    ],
)
def test_none_one_two_and_three_shards_agree_and_resume_each_other(accelerator, counts, names):
    names = names or SCENARIOS
    for shards in counts:
        launch([shards, accelerator, SOURCES[shards], *names], [sys.executable, "-m", "support.shards"])
    alone = torch.load("0-0.pt")
    for name in names:
        wanted = alone[name]

        def agree(found, expected, tolerance, name=name):
            torch.testing.assert_close(found, expected, atol=tolerance, rtol=0, msg=f"{name}: {{}}".format)

        for shards in counts[1:]:
            first, *others = (torch.load(f"{shards}-{rank}.pt")[name] for rank in range(shards))
            for part in ("weights", "results"):
                agree(first[part], wanted[part], 1e-7)
            agree(first["resumed"], first["weights"], 0 if SOURCES[shards] == shards else 1e-7)
            for other in others:
                agree(other["weights"], first["weights"], 0)
            if name == "long vectors":
                assert first["held"] == pytest.approx(wanted["held"] / shards, rel=0.11)  # 3 rows on 2 shards
        agree(Runs(0, accelerator).fit(name, f"{counts[-1]}/{name}/step=3.ckpt")["weights"], wanted["weights"], 1e-7)
