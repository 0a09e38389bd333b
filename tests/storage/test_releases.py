"""What the releases stored opens whole, and goes on as it would have there."""

import pytest
import torch
from support.released import END, FIXTURES, RELEASES, STOP, fit

import bilevel_lightning as bl


@pytest.mark.filterwarnings("ignore:You're resuming from a checkpoint that ended before the epoch")
@pytest.mark.parametrize(("commit", "name"), [(commit, name) for commit, runs in RELEASES.items() for name in runs])
def test_a_run_that_a_release_stopped_in_mid_period_ends_where_it_would_have(commit, name):
    path = FIXTURES / commit / f"{name}.ckpt"
    stored, wanted = bl.read_checkpoint(path), torch.load(FIXTURES / commit / "ends.pt")[name]
    assert stored["global_step"] == STOP
    found = fit(RELEASES[commit][name], END, path).lightning_module.state_dict()
    torch.testing.assert_close(found, wanted, atol=1e-12, rtol=0)
    assert not all(torch.equal(found[key], stored["state_dict"][key]) for key in found)


def test_the_fixtures_use_every_optional_field():
    stored = {path.stem: bl.read_checkpoint(path) for path in (FIXTURES / "037168d").glob("*.ckpt")}
    frozen = stored["groups-and-freezing"]["bilevel_lightning"]
    first, last = frozen["training"]["trainable"]
    assert set(first) - set(last) == {"lower.0.weight"}
    assert frozen["training"]["solver"]["began"] == 2
    assert len(frozen["parts"]["solver"]["arguments"][1]["groups"]) == 2
    random = stored["random-iterate"]["bilevel_lightning"]["training"]
    assert not torch.equal(random["last_iterate"][0], random["solver"]["output"][0])
    assert len(stored["finetuning"]["optimizer_states"][0]["param_groups"]) == 2
