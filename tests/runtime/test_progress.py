"""A progress bar writes whole lines to a log file, rewrites one line on a terminal, and is silent for short work."""

import sys
import types

import pytest

from bilevel_lightning.runtime.progress import progress_bar


@pytest.fixture
def work(monkeypatch):
    """Returns a function that runs a bar for ten units of work, on a simulated clock."""
    clock = types.SimpleNamespace(seconds=1000.0)
    monkeypatch.setattr("tqdm.std.time", lambda: clock.seconds)

    def work(seconds_per_unit, total=10):
        with progress_bar("Reading", total) as bar:
            for _ in range(10):
                clock.seconds += seconds_per_unit
                bar.update()

    return work


def test_a_log_file_gets_whole_lines_without_carriage_returns(work, capsys):
    work(10)
    left = {20: "01:20", 40: "01:00", 60: "00:40", 80: "00:20", 100: "00:00"}
    assert capsys.readouterr() == ("", "".join(f"Reading: {done}%, about {left[done]} left\n" for done in left))


def test_a_terminal_gets_one_line_that_is_rewritten(work, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    work(10)
    output = capsys.readouterr().err
    assert "\rReading: 50%" in output
    assert "\n" not in output


@pytest.mark.parametrize("terminal", [False, True])
def test_short_work_prints_nothing(terminal, work, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    work(0.25)
    assert capsys.readouterr() == ("", "")


def test_a_total_that_was_too_low_stops_at_a_hundred_percent(work, capsys):
    work(20, total=4)
    assert capsys.readouterr().err.splitlines()[-1] == "Reading: 100%, about 00:00 left"
