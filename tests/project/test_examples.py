"""The manual's programs run, and show what their pages say."""

import re
import runpy
from pathlib import Path

import pytest
from support.commands import ROOT

FOLDER = ROOT / "docs" / "examples"
SHOWS = {
    "wrong_labels": lambda found, **_: found > 260,
    "regularizer": lambda learnt_error, grid_error, **_: learnt_error < 0.35 < 0.55 < grid_error,
    "distillation": lambda before, after, **_: before + 0.02 < after > 0.91,
    "maml_regression": lambda before, after, **_: after < 0.06 and before > 0.8,
    "few_shot_texts": lambda found, messages, **_: [row.label for row in found] == [*messages.values()],
    "score_data": lambda found, **_: found >= 6,
    "own_solver": lambda errors, **_: (
        errors["AdaPAG"][-1] < 1e-4 < errors["20 terms"][-1] < 0.01 < errors["3 terms"][-1]
    ),
}


def test_each_program_is_short_and_checked():
    lengths = {path.stem: len(path.read_text().splitlines()) for path in FOLDER.glob("*.py")}
    assert lengths.keys() == SHOWS.keys()
    assert max(lengths.values()) < 100


@pytest.mark.parametrize("name", SHOWS)
def test_the_page_includes_its_program(name):
    assert f'\n--8<-- "examples/{name}.py"\n' in (FOLDER / f"{name}.md").read_text()


@pytest.mark.slow
@pytest.mark.parametrize("name", SHOWS)
def test_the_program_shows_what_its_page_says(name, capsys):
    assert SHOWS[name](**runpy.run_path(str(FOLDER / f"{name}.py")))
    page = (FOLDER / f"{name}.md").read_text()
    last_line = re.search(r"([^\n]*)\n```\n", page)[1]
    assert re.search(re.sub(r"\d+", r"\\d+", re.escape(last_line)), capsys.readouterr().out)
    assert Path(f"{name}.png").exists() == (f"({name}.png)" in page)
