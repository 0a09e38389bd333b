"""The `compare` command and its search for step sizes."""

import csv
import math
from pathlib import Path

import pytest
from PIL import Image
from support.commands import CONFIGS, launch, results, tiny

from bilevel_lightning.runs.comparison.search import Contender, compare
from bilevel_lightning.runs.comparison.trials import Curve, Terms

OWN_PROBLEM = ["compare", "--config", CONFIGS / "shared.yaml"]


def rows(folder):
    return list(csv.DictReader(Path(folder, "comparison.csv").read_text().splitlines()))


@pytest.mark.slow
def test_a_users_problem_with_bundled_solvers_a_file_and_a_class(cli):
    Path("=slow.yaml").write_text("base: bome\nmodel: {init_args: {solver: {init_args: {inner_steps: 2}}}}")
    solvers = ["own", "MGBiO", "=slow.yaml", "support.baselines.Barrier"]
    output = cli(*OWN_PROBLEM, "--solvers", *solvers, "--evaluations=600", "--seeds=2").output
    found = rows("runs/compare-shared")
    assert [row["solver"].lstrip("'") for row in found] == [name for name in solvers for _ in range(2)]
    assert found[4]["solver"] == "'=slow.yaml"
    # One step of the file's BOME sees the 23 upper samples once and the 41 lower ones three times.
    assert float(found[4]["progress/evaluations"]) == 146 * math.ceil(600 / 146)
    assert all(600 <= float(row["progress/evaluations"]) < 750 for row in found)
    assert len({row["val/upper_loss"] for row in found}) == 8
    mean = sum(float(row["val/upper_loss"]) for row in found[:2]) / 2
    assert f"| own | {mean:.4g} (" in output
    assert Image.open("runs/compare-shared/comparison.png").width > 1000
    cli(*OWN_PROBLEM, "--solvers=own", "--seconds=0.05", "--seeds=1")
    assert rows("runs/compare-shared") == found
    assert float(rows("runs/compare-shared-2")[0]["progress/seconds"]) >= 0.05


@pytest.mark.extended
def test_a_trial_is_the_run_that_fit_makes_and_the_same_on_two_workers(cli):
    """With the whole data a step is 64 evaluations, so the schedule is the same too."""
    solver = ["--config=adapag", "--model.solver.schedule=Cosine"]
    cli(*tiny("shared", "run", *solver, "--trainer.max_steps=10", "--trainer.val_check_interval=10"))
    arguments = [*OWN_PROBLEM, solver[1], "--solvers=adapag", "--evaluations=640", "--seeds=1"]
    cli(*arguments, "--output=one")
    launch([*arguments, "--output=two", "--trainer.devices=2"])
    for folder in ("one", "two"):
        assert float(rows(folder)[0]["val/upper_loss"]) == pytest.approx(results("run")["val/upper_loss"], abs=1e-9)


@pytest.mark.slow
def test_the_search_mends_step_sizes_that_diverge_and_a_target_is_timed(cli):
    arguments = ["compare", "--config=toy", "--solvers=galet", "--evaluations=60", "--seeds=1", "--target=0.01"]
    arguments += ["--model.solver.lower_lr=1e4", "--model.solver.solve_steps=1"]
    assert "| galet | diverged | never |" in cli(*arguments, "--output=plain").output
    assert "not finite" in rows("plain")[0]["failure"]
    assert cli(*arguments, "--search=24", "--output=searched").output.count("Search, galet") == 24
    assert float(rows("searched")[0]["lower_lr"]) < 2


def test_every_solver_gets_as_many_trials_on_a_seed_of_their_own():
    seen = {"near": [], "far": []}

    def run(name, best):
        def fill(sizes, seed, curve):
            seen[name].append(seed)
            curve.add(1, {"val/upper_loss": sum(math.log(size / best) ** 2 for size in sizes.values())})

        return Contender(fill, {"upper_lr": 1.0, "lower_lr": 1.0})

    contenders = {"near": run("near", 1.5), "far": run("far", 0.01)}
    compare(contenders, Terms(evaluations=1), range(2), 18, id)
    assert seen["near"] == seen["far"] == [*[1000] * 19, 0, 1]
    for name, best in (("near", 1.5), ("far", 0.01)):
        assert list(contenders[name].sizes.values()) == pytest.approx([best, best], rel=0.3)


def test_the_time_to_a_target_lies_between_two_readings_and_a_passing_peak_does_not_count():
    curve = Curve(Terms(seconds=5, metric="val/accuracy"))
    for spent, value in ((1, 0.5), (2, 1.0), (3, 0.6), (5, 0.9)):
        curve.add(spent, {"val/accuracy": value})
    assert [curve.spent_until(target) for target in (0.4, 0.55, 0.75, 0.95)] == pytest.approx([1, 1.1, 4, math.inf])
    curve.failure = "The lower loss is not finite"
    assert curve.spent_until(0.4) == math.inf


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--solvers=boom"], "no solver 'boom'"),
        (["--solvers=cleaning"], "is a task"),
        (["--solvers=bome", "--seconds=1", "--evaluations=9"], "Give one budget"),
        (["--solvers=bome", "--seeds=0"], "`seeds` is 0"),
        (["--solvers=bome", "--metric=val/nothing"], "Choose from"),
        (["--solvers=bome", "--metric=test/upper_loss"], "is a test metric"),
        (["--solvers=bome", "--trainer.limit_val_batches=0"], "no validation"),
        (["--solvers=bome", "--output=/dev/null/x"], "cannot be written"),
    ],
)
@pytest.mark.slow
def test_bad_arguments_are_explained(arguments, words, refused):
    assert words in refused("compare", "--config=toy", *arguments)
