"""The rating of a pool on several workers, and after a kill or a signal."""

from pathlib import Path

import numpy as np
import pandas
import pytest
from support.commands import finish, launch, start
from support.pools import write_pool

pytestmark = pytest.mark.slow


@pytest.fixture
def fit(tiny_models):
    flags = [*write_pool(), "--model=support.pools.RaterOfSmallParts", f"--model.pretrained={tiny_models['text']}"]
    return lambda folder, *more: [
        "fit",
        "--config=selection",
        *flags,
        "--data.sample=100",
        f"--trainer.default_root_dir={folder}",
        *more,
    ]


def rated_parts():
    parts = sorted(map(int, Path("parts.log").read_text().split()))
    Path("parts.log").unlink()
    return parts


def test_a_rating_that_is_killed_or_stopped_loses_only_the_part_in_hand(fit):
    launch(fit("whole"))
    count = len(rated_parts())
    assert finish(start(fit("broken"), STOP_AT="2", STOP_WITH="SIGKILL")).status == -9
    assert rated_parts() == [0, 1] and not Path("broken/metrics.json").exists()
    stopped = finish(start(fit("broken"), STOP_AT="3", STOP_WITH="SIGUSR1"))
    assert "Stopped by SIGUSR1" in stopped.output and rated_parts() == [2, 3]
    launch(fit("broken"))
    assert rated_parts() == [*range(4, count)] != []
    for name in ("scores.csv", "selected.csv"):
        assert Path("broken", name).read_bytes() == Path("whole", name).read_bytes()


def test_two_workers_share_the_rating_and_agree_with_one(fit):
    launch(fit("one"))
    parts = rated_parts()
    launch(fit("two", "--trainer.devices=2"))
    assert rated_parts() == parts
    one, two = (pandas.read_csv(f"{name}/scores.csv") for name in ("one", "two"))
    np.testing.assert_allclose(two[["score", "weight"]], one[["score", "weight"]], atol=1e-3)
    assert Path("two/selected.csv").read_bytes() == Path("one/selected.csv").read_bytes()
