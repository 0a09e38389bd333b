"""Consecutive runs of `scripts/test.sh` reach every test, and each of them guards distribution."""

import sys

import pytest
from support import turns
from support.commands import ROOT, launch


def test_consecutive_runs_take_every_turn(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert sorted(turns.next_turn() for _ in range(turns.TURNS)) == list(range(turns.TURNS))


@pytest.mark.slow
def test_a_turn_has_its_own_tests_and_all_quick_ones():
    def collected(*options):
        output = launch(["--collect-only", "-q", ROOT / "tests", *options], [sys.executable, "-m", "pytest"]).output
        return {line for line in output.splitlines() if "::" in line}

    everything, last = collected("-m", ""), collected(f"--turn={turns.TURNS - 1}")
    assert {turns.turn_of(test) for test in everything} == set(range(turns.TURNS))
    assert [name for name in turns.LONG if any(test.endswith(name) for test in last)] == [turns.LONG[-1]]
    for guard in ("workers_agree[cpu", "shards_agree_and_resume", "test_two_workers_stop_and_resume"):
        assert any(guard in test for test in last), guard
