"""The tables of `report`, from run folders whose scores are planted."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest
import yaml
from scipy import stats

from bilevel_lightning.runs.results.intervals import t_quantile
from bilevel_lightning.runs.results.stored import StoredResult

PROTOCOL = {"data": "Birds", "episodes": 40, "ways": 5, "shots": 1, "queries": 3}


def plant(folder, method="Head", seed=0, *, lr=0.1, checksum="same", transductive=0.0, by_class=None, **protocol):
    """Writes a finished run, and returns its episodes' accuracies. Without a checksum it is an earlier release's."""
    accuracies = np.random.default_rng([*folder.encode()]).random(40)
    scores = {"accuracy": accuracies.mean(), "accuracy_ci95": 0.09, "upper_loss": 1.0, "episodes": 40.0}
    scores["transductive"] = transductive
    model = {"method": {"class_path": f"mine.{method}"}, "solver": {"class_path": "S", "init_args": {"upper_lr": lr}}}
    data = {"ways": 5, "shots": 1, "queries": 3, "cache_dir": folder} | ({"newer": 1} if checksum else {})
    config = {"seed_everything": seed, "trainer": {"default_root_dir": folder, "devices": seed + 1}, "run": {}}
    config |= {"model": {"class_path": "M", "init_args": model}, "data": {"class_path": "a.Birds", "init_args": data}}
    Path(folder).mkdir(parents=True)
    Path(folder, "config.yaml").write_text(yaml.safe_dump(config))
    Path(folder, "metrics.csv").write_text("step,val/upper_loss\n0,1\n")
    final = {"progress/steps": 3, "progress/seconds": 1.5} | {f"test/{name}": score for name, score in scores.items()}
    Path(folder, "metrics.json").write_text(json.dumps(final))
    if checksum:
        by_episode = {"accuracy": accuracies.tolist()}
        result = StoredResult(
            PROTOCOL | protocol, scores, [], [3, 1.5], seed, checksum, by_episode, by_class or {}, True
        )
        Path(folder, "test-results/own").mkdir(parents=True)
        Path(folder, "test-results/own/result.json").write_bytes(result.as_json())
    return accuracies


def rows(name="scores"):
    with Path(f"report-tables/{name}.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def text(name):
    return Path("report-tables", name).read_text(encoding="utf-8")


@pytest.mark.parametrize("freedom", [1, 1.05, 1.5, 2, 4.7, 30, 999, 100_000])
def test_the_quantile_is_scipys(freedom):
    assert t_quantile(freedom) == pytest.approx(stats.t.ppf(0.975, freedom), rel=1e-5)


def test_the_intervals_are_scipys_with_unequal_numbers_of_seeds(cli):
    base = np.array([plant(f"runs/a/{seed}", "Base", seed) for seed in range(3)])
    mine = np.array([plant(f"runs/b/{seed}", "Mine", seed) for seed in range(2)])
    output = cli("report", "runs").output
    _, row = rows()
    assert (row["method"], row["baseline"], row["test"]) == ("Mine", "Base", "Birds 5-way 1-shot")
    for centre, width, wanted in (
        ("mean", "ci95_seeds", stats.ttest_1samp(mine.mean(1), 0)),
        ("mean", "ci95_episodes", stats.ttest_1samp(mine.mean(0), 0)),
        ("difference", "difference_ci95_episodes", stats.ttest_rel(mine.mean(0), base.mean(0))),
        ("difference", "difference_ci95_seeds", stats.ttest_ind(mine.mean(1), base.mean(1), equal_var=False)),
    ):
        interval = float(row[centre]) + float(row[width]) * np.array([-1, 1])
        assert interval == pytest.approx([*wanted.confidence_interval()], abs=1e-6)
    mean, width = (f"{100 * float(row[name]):.2f}" for name in ("mean", "ci95_seeds"))
    assert f"{mean} ± {width}" in output
    assert f"{mean} ± {width}" in text("scores.md")
    assert rf"Mine & 2 & {mean} $\pm$ {width} \\" in text("scores.tex")


def test_groups_are_named_by_what_differs_and_a_seed_counts_once(cli):
    for number, (method, lr, seed) in enumerate(
        [("A", 0.1, 0), ("B", 0.3, 0), ("B", 0.5, 0), ("B", 0.5, 1), ("B", 0.5, 1)]
    ):
        plant(f"runs/{number}", method, seed, lr=lr)
    with pytest.warns(UserWarning, match="4 has the settings and the seed of 3"):
        cli("report", "runs")
    assert [(row["method"], row["seeds"]) for row in rows()] == [
        ("A", "1"),
        ("B, upper_lr=0.3", "1"),
        ("B, upper_lr=0.5", "2"),
    ]
    assert "± 9.00 ‡" in text("scores.md")
    assert "‡ One seed" in text("scores.md")


def test_two_classes_of_one_name_keep_their_rows(cli):
    plant("a", "first.Head")
    plant("b", "second.Head", 1)
    cli("report", "a", "b")
    assert [row["method"] for row in rows()] == ["Head, a", "Head, b"]


@pytest.mark.parametrize("other", [{"checksum": "other"}, {"checksum": "other", "query_skew": 2}, {"checksum": None}])
def test_runs_without_the_same_episodes_are_not_paired(other, cli, refused):
    plant("a", "Base")
    plant("b", "Mine", **other)
    assert "Mine is not paired with Base" in refused("report", "a", "b", "--baseline=a")
    assert not Path("report-tables").exists()
    assert "Mine is not paired with Base" in cli("report", "a", "b").output
    assert [(row["method"], row["difference"]) for row in rows()] == [("Base", ""), ("Mine", "")]
    assert len({row["test"] for row in rows()}) == 1 + ("query_skew" in other)


def test_one_seed_with_other_episodes_keeps_its_group_from_being_paired(cli):
    plant("runs/a", "Base")
    plant("runs/b", "Mine")
    plant("runs/c", "Mine", 1, checksum="other")
    assert "their episodes differ" in cli("report", "runs").output
    assert [row["difference"] for row in rows()] == ["", ""]
    assert "The seeds of Mine were tested on different episodes" in cli("report", "runs/b", "runs/c").output


def test_the_seeds_of_two_releases_form_one_group(cli):
    means = [plant("runs/old", checksum=None).mean(), plant("runs/new", seed=1).mean()]
    cli("report", "runs")
    (row,) = rows()
    assert (row["seeds"], float(row["mean"])) == ("2", pytest.approx(np.mean(means)))


def test_an_earlier_releases_score_is_not_taken_for_one_under_another_protocol(cli):
    plant("old", checksum=None)
    plant("new", seed=1, query_skew=2)
    cli("report", "old", "new")
    assert sorted(row["test"] for row in rows()) == ["Birds 5-way 1-shot", "Birds 5-way 1-shot, query_skew=2"]


def test_names_stay_text_and_every_transductive_score_is_marked(cli):
    names = ["=1+1", r"\input{a}_50%&#", "[b]|*c*\n<d>--$e$"]
    plant("a", "Base", by_class=dict.fromkeys(names, 0.5))
    plant("b", "Mine", transductive=1.0, by_class=dict.fromkeys(names[:2], 0.25))
    cli("report", "a", "b")
    assert {row["class"] for row in rows("classes")} == {"'=1+1", *names[1:]}
    assert r"\textbackslash{}input\{a\}\_50\%\&\# & 50.00 & 25.00 $^\dagger$ \\" in text("classes.tex")
    assert r"{[}b{]}\textbar{}{*}c{*} \textless{}d\textgreater{}-{}-\$e\$ & 50.00 &  \\" in text("classes.tex")
    assert r"| \[b\]\|\*c\* \<d\>--\$e\$ |" in text("classes.md")
    for name in ("scores", "classes"):
        assert {(row["method"], row["transductive"]) for row in rows(name)} == {("Base", "False"), ("Mine", "True")}
    for name, mark in (("scores.md", "†"), ("scores.tex", r"\dagger")):
        lines = [line.lstrip("| ") for line in text(name).splitlines()]
        assert [mark in line for line in lines if line.startswith(("Base", "Mine"))] == [False, True, True]
        assert sum("Transductive" in line for line in lines) == 2


def test_an_edited_table_is_kept_and_bad_options_are_explained(cli, refused):
    plant("a")
    cli("report", "a")
    cli("report", "a")
    Path("report-tables/scores.tex").write_text("mine")
    assert "scores.tex was not written by `report`" in refused("report", "a")
    assert text("scores.tex") == "mine"
    assert "is read by `report`" in refused("report", "a", "--output=a/metrics.csv")
    assert "one of accuracy, upper_loss" in refused("report", "a", "--metric=f1", "--output=t.md")
    assert "one of the finished runs" in refused("report", "a", "--baseline=b", "--output=t.md")
    assert "None of these folders" in refused("report", "b", "--output=t.md")
