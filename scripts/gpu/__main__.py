"""Checks and times the project on a GPU, with made-up data, and writes one report. It fails if any check does."""

import argparse
import os
import platform
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import lightning
import torch
from benchmarks.common import table
from benchmarks.loops import HEADER, Timing
from support.scenarios import SCENARIOS

from bilevel_lightning.cli.configs import bundled_configs

from . import checks
from .jobs import Job, Result, run_all
from .made_up import Inputs

HEADLINES = ("cifar-fs", "cifar-fs-conv4", "omniglot", "pretrained", "lora")
_BYTES_OF_A_JOB = 9e9


def _jobs(inputs: Inputs, device: str) -> list[Job]:
    names = list(SCENARIOS)
    return [
        *(Job(f"scenarios {part + 1}", partial(checks.scenarios_agree, names[part::2], device)) for part in range(2)),
        Job("a run against the CPU", partial(checks.run_is_as_on_the_cpu, inputs, device)),
        *(Job(f"resuming {name}", partial(checks.run_resumes, inputs, name, device)) for name in ("glyphs", "mixture")),
        Job("process group", partial(checks.workers_agree, inputs, device, sharded=False)),
        Job("shards", partial(checks.workers_agree, inputs, device, sharded=True)),
        Job("float16", partial(checks.float16_trains, inputs, device)),
        *(Job(f"config {name}", partial(checks.config_trains, inputs, name, device)) for name in bundled_configs()),
        *(Job(f"time of {name}", partial(checks.step_timing, inputs, name, device), True) for name in HEADLINES),
        *(
            Job(f"time of predict on {kind}", partial(checks.predict_timing, inputs, kind, device), True)
            for kind in ("texts", "photographs")
        ),
    ]


def _report(hardware: str, results: Sequence[Result], seconds: float) -> str:
    timings = {result.name.removeprefix("time of "): result.found for result in results if type(result.found) is Timing}
    failed = [result for result in results if result.status == "FAILED"]
    rows = [
        [name, status, f"{took:.0f}", "" if type(found) is Timing else " ".join(str(found or "").split())[:200]]
        for name, status, found, took, _ in results
    ]
    parts = [
        f"# {hardware}",
        f"With torch {torch.__version__} and Lightning {lightning.__version__}, {len(failed)} of {len(results)} checks "
        f"failed, in {seconds:.0f} s. The data is made up, and the weights are random.",
        table(HEADER, [[name, *timing.cells()] for name, timing in timings.items()]),
        table(["Check", "Result", "Seconds", "Found"], rows),
        *(f"## Failed: {result.name}\n\n```\n{result.log[-4000:] or result.found}\n```" for result in failed),
        *(f"## Profile: {name}\n\n```\n{timing.profile}\n```" for name, timing in timings.items()),
    ]
    return "\n\n".join(parts) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser("scripts/gpu.sh", description=__doc__)
    parser.add_argument("--device", default="cuda", choices=("cuda", "cpu"), help="a CPU runs the same at a small size")
    parser.add_argument("--report", type=Path, default=Path("runs/gpu.md"), help="the file to write")
    parser.add_argument("--only", nargs="+", metavar="WORD", help="makes only the checks with one of these in the name")
    parser.add_argument("--minutes", type=float, default=9.5, help="after so many, what has not ended counts as failed")
    options, began = parser.parse_args(), time.monotonic()
    at_once, hardware = len(os.sched_getaffinity(0)), f"A CPU ({platform.machine()}) at a small size, and no GPU"
    if options.device == "cuda":
        if not torch.cuda.is_available():
            parser.error(f"torch {torch.__version__} finds no GPU; give `--device cpu` to try the checks without one")
        card = torch.cuda.get_device_properties(0)
        at_once, hardware = max(min(at_once, int(card.total_memory / _BYTES_OF_A_JOB)), 1), card.name
    with tempfile.TemporaryDirectory() as scratch:
        os.environ |= {"XDG_CACHE_HOME": scratch, "OMP_NUM_THREADS": "1"}
        inputs, results = Inputs(Path(scratch, "inputs"), small=options.device == "cpu"), []
        chosen = [
            job for job in _jobs(inputs, options.device) if any(word in job.name for word in options.only or [""])
        ]
        if not chosen:
            parser.error("no check has such a name")
        for jobs in ([Job("made-up data", inputs.write_data), Job("made-up models", inputs.write_models)], chosen):
            for result in run_all(jobs, Path(scratch), at_once, began + 60 * options.minutes):
                print(f"{result.status:8}{result.name}", flush=True)
                results.append(result)
    options.report.parent.mkdir(parents=True, exist_ok=True)
    options.report.write_text(_report(hardware, results, time.monotonic() - began), "utf-8")
    print(f"The report is in {options.report}")
    sys.exit(any(result.status == "FAILED" for result in results))


if __name__ == "__main__":
    main()
