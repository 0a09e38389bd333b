"""Results in words, and the `report` command."""

import argparse
from collections.abc import Mapping, Sequence
from pathlib import Path

from .folder import RunFolder


def summary(results: Mapping[str, float]) -> str:
    """The scores among `results`, one a line, with their 95% intervals."""
    lines = []
    for name, value in sorted(results.items()):
        part, _, kind = name.partition("/")
        if value is None or part in ("progress", "system") or kind.endswith(("_ci95", "episodes", "transductive")):
            continue
        form = ".2%" if kind == "accuracy" else ".6g" if value == round(value) else ".4g"
        line = f"{name}: {value:{form}}"
        if results.get(f"{name}_ci95") is not None:
            notes = ", transductive" if results[f"{part}/transductive"] else ""
            spread = format(results[f"{name}_ci95"], ".2%" if kind == "accuracy" else ".2g")
            line += f" ± {spread} (95% interval, {results[f'{part}/episodes']:.0f} episodes{notes})"
        lines.append(line)
    return "\n".join(lines)


def main(arguments: Sequence[str]) -> None:
    parser = argparse.ArgumentParser("bilevel-lightning report", description="Compares runs in one figure.")
    parser.add_argument("runs", nargs="+", type=RunFolder, metavar="RUN", help="a run folder")
    parser.add_argument("--output", type=Path, default=Path("report.png"), help="a PNG, PDF or SVG file")
    options = parser.parse_args(arguments)
    from .report import draw_report, run_names  # matplotlib is slow to import

    draw_report(options.runs, options.output)
    for name, folder in zip(run_names(options.runs), options.runs, strict=True):
        results = folder.read_results()
        print(name, *(summary(results) if results else "unfinished").splitlines(), sep="\n  ")
    print(f"The figure is {options.output}")
