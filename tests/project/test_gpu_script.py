"""`scripts/gpu.sh` on the CPU, at its small size."""

import sys
from pathlib import Path

import pytest
from support.commands import ROOT, finish, start

from bilevel_lightning.cli.configs import bundled_configs


def report_of(*arguments, **environment):
    process = start(["--device=cpu", *arguments], [ROOT / "scripts" / "gpu.sh"], PYTHON=sys.executable, **environment)
    result = finish(process, timeout=900)
    return result.status, Path("runs/gpu.md").read_text()


@pytest.mark.extended
def test_every_check_of_the_gpu_script_passes_on_a_cpu():
    status, report = report_of("--minutes=14")
    assert status == 0, report
    assert all(f"| config {name} | ok |" in report for name in bundled_configs())
    assert report.count("## Profile") == 7 and "no GPU" in report


@pytest.mark.slow
def test_a_failed_check_does_not_end_the_rest():
    status, report = report_of("--only", "process group", "config toy", GLOO_SOCKET_IFNAME="no-such-interface")
    assert status == 1
    assert "| process group | FAILED |" in report and "| config toy | ok |" in report
