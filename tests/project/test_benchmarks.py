"""The benchmarks' own arithmetic, and the parts that need no peer. Their times are not asserted."""

import math
import sys
from pathlib import Path

import pytest
from benchmarks.fewshot import time_to
from support.commands import ROOT, launch


def test_time_to_quality_interpolates_between_budgets():
    curve = [(2.0, 90.0), (8.0, 94.0)]
    assert [time_to(curve, target) for target in (80, 92, 95)] == [2, pytest.approx(4), math.inf]


@pytest.mark.extended
def test_the_benchmark_writes_its_tables_and_plots(real_data):
    arguments = ["rates", "overhead", "--data", real_data, "--output=out", "--scale=0.02", "--seeds=1"]
    launch(arguments, [sys.executable, "-m", "benchmarks"], PYTHONPATH=f"{ROOT / 'scripts'}:{ROOT / 'tests'}")
    assert {path.name for path in Path("out").iterdir()} == {"rates.md", "rates.png", "overhead.md"}
    assert "| AdaVSPAG | -0." in Path("out/rates.md").read_text()
