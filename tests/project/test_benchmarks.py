"""The benchmarks' own arithmetic, and the parts that need no peer. Their times are not asserted."""

import math
import sys
from pathlib import Path

import pytest
from benchmarks.fewshot import time_to
from benchmarks.walk import along, walked
from support.commands import ROOT, launch


def test_time_to_quality_interpolates_between_budgets():
    curve = [(2.0, 90.0), (8.0, 94.0)]
    assert [time_to(curve, target) for target in (80, 92, 95)] == [2, pytest.approx(4), math.inf]


@pytest.mark.extended
def test_the_benchmark_writes_its_tables_and_plots(real_data):
    arguments = ["rates", "calls", "--data", real_data, "--output=out", "--scale=0.02", "--seeds=1"]
    launch(arguments, [sys.executable, "-m", "benchmarks"], PYTHONPATH=f"{ROOT / 'scripts'}:{ROOT / 'tests'}")
    assert {path.name for path in Path("out").iterdir()} == {"rates.md", "rates.png", "calls.md"}
    assert "| AdaVSPAG | -0." in Path("out/rates.md").read_text()


def test_a_walk_keeps_each_gain_and_tries_nothing_twice():
    tried = []

    def score(settings):
        tried.append(settings)
        return -abs(settings["a"] - 2) - abs(settings["b"] - settings["a"])

    found = walked({"a": 1, "b": 2}, along(a=[1, 2, 4], b=[1, 2, 3]), score)
    assert found[0] == {"a": 2, "b": 2}
    assert [(settings["a"], settings["b"]) for settings in tried] == [(1, 2), (2, 2), (4, 2), (2, 1), (2, 3)]
