"""What a test writes for each episode and class, and what it sends to W&B."""

import csv
import os
import shutil
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import torch
import wandb
from lightning.pytorch.loggers import WandbLogger
from scipy import stats
from support.commands import launch, results, tiny
from support.files import picture, write_classes
from support.pretrained import write_many_topics
from support.problems import blobs, trainer
from support.wandb_files import column, read_run, table
from torch import nn

import bilevel_lightning as bl
from bilevel_lightning.core.seeds import derive_seed
from bilevel_lightning.runs.loggers.csv_logger import read_history
from bilevel_lightning.training.data import evaluation_seed
from bilevel_tasks import ImageFolder, ImageFormat, Pretrained, TextEpisodes

ODD_NAMES = ["=1+1", "50%_a&b", "007", "[x]|y", r"\input{z}", "$é^2$"]
FIT = ["fit", "--config=images", "--data.root=birds", "--data.image.size=16", "--model.backbone.width=4"]
FIT += ["--data.ways=2", "--data.queries=2", "--data.val_episodes=1", "--data.test_episodes=12"]
FIT += ["--trainer.max_steps=1", "--trainer.precision=32-true", "--trainer.accelerator=cpu"]


@pytest.fixture(autouse=True)
def _no_figure(monkeypatch, request):
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("bilevel_lightning.runs.report.draw_report", lambda *arguments: None)


@pytest.fixture
def offline():
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "WandbLogger failed|The test is not in W&B")
        yield
    wandb.teardown()


def rows(*parts):
    with Path(*parts).open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def numbers(folder, name, score="accuracy"):
    return np.array([float(row[score]) for row in rows(folder, "test-results", name, "episodes.csv")])


def generators(count):
    return [
        lambda number=number: np.random.default_rng(derive_seed(evaluation_seed("test"), number))
        for number in range(count)
    ]


def linear(inputs=3 * 8 * 8, **settings):
    return bl.EpisodicModule(nn.Sequential(nn.Flatten(), nn.Linear(inputs, 2)), **settings)


def fit(model, data, folder="run", steps=1, **settings):
    return bl.Run().fit(trainer(steps, default_root_dir=folder, **settings), model, data)


@pytest.mark.slow
def test_the_rows_are_what_the_module_predicts_also_if_classes_have_no_queries():
    write_classes(Path("birds/train"), list("abcdef"), count=8)
    write_classes(Path("birds/test"), ODD_NAMES, count=8, first=20)
    sizes = {"ways": 3, "train_ways": 2, "queries": 2, "val_episodes": 1, "test_episodes": 4, "query_skew": 0.05}
    model, data = linear(), ImageFolder(root="birds", split=(0.4, 0.4, 0.2), image=ImageFormat(8), **sizes)
    found = fit(model, data)
    asked, right, accuracies, sampler = Counter(), Counter(), [], data.samplers["test"]
    for generator in generators(4):
        episode, names = sampler(generator()), sampler.class_names(generator())
        correct = model(*episode[:3]).argmax(1) == episode.query_targets
        accuracies.append(correct.double().mean().item())
        asked.update(dict.fromkeys(names, 0))
        asked.update(names[target] for target in episode.query_targets)
        right.update(names[target] for target in episode.query_targets[correct])
    assert numbers("run", "3way-1shot") == pytest.approx(accuracies)
    assert numbers("run", "3way-1shot", "upper_loss").mean() == pytest.approx(found["test/upper_loss"])
    classes = {row["class"].removeprefix("'"): row for row in rows("run/test-results/3way-1shot/classes.csv")}
    assert {name: (int(row["queries"]), int(row["correct"])) for name, row in classes.items()} == {
        name: (asked[name], right[name]) for name in asked
    }
    assert (
        {name for name, row in classes.items() if not row["accuracy"]}
        == {name for name in asked if not asked[name]}
        != set()
    )


@pytest.mark.slow
def test_labels_name_the_classes_without_a_head_and_a_regression_has_rows_of_losses():
    def spaced(rng):
        support, targets, query, query_targets = blobs(rng, ways=2)
        return bl.Episode(support, 2 * targets + 1, query, 2 * query_targets + 1)

    def line(rng):
        inputs = torch.tensor(rng.normal(size=(6, 6)))
        return bl.Episode(inputs[:4], inputs[:4, :1], inputs[4:], inputs[4:, :1])

    model = bl.EpisodicModule(nn.Linear(6, 4), bl.MAML(steps=1, head=False))
    found = fit(model, bl.EpisodicData(spaced, test=spaced, test_episodes=5))
    classes = rows("run/test-results/default/classes.csv")
    assert [(row["class"], row["queries"]) for row in classes] == [("1", "10"), ("3", "10")]
    assert sum(int(row["correct"]) for row in classes) / 20 == pytest.approx(found["test/accuracy"])
    found = fit(
        linear(6, method=bl.RidgeHead()), bl.EpisodicData(line, test={"a": line, "b": line}, test_episodes=3), "lines"
    )
    assert numbers("lines", "b", "upper_loss").mean() == pytest.approx(found["test/b/upper_loss"])
    assert not Path("lines/test-results/b/classes.csv").exists()
    assert "train/accuracy" not in read_history(Path("lines/metrics.csv"))


@pytest.mark.slow
def test_the_checksums_are_those_of_the_scored_episodes_whatever_the_method_or_the_sampler():
    class Table(bl.IndexedSampler):
        def __init__(self, seed):
            self.rows = torch.randn(10, 6, generator=torch.Generator().manual_seed(seed))

        def indices(self, rng):
            support, query = torch.tensor(2 * rng.permutation(5)[:2, None] + np.arange(2))
            return bl.Episode(support, support % 2, query, query % 2)

        def inputs(self, indices):
            return self.rows[indices]

    def checksums(folder, sampler, **settings):
        fit(linear(6, **settings), bl.EpisodicData(blobs, test=sampler, test_episodes=3), folder)
        return [row["checksum"] for row in rows(folder, "test-results/default/episodes.csv")]

    assert checksums("a", Table(0)) == checksums("b", Table(0), transductive=True) != checksums("c", Table(1))
    first, second = (blobs(np.random.default_rng(seed)) for seed in range(2))
    listed = iter([first, second, first, second])  # The last one is for the run's picture.
    found = checksums("d", lambda _: next(listed))
    assert found[0] == found[2] != found[1]


def test_the_training_accuracy_is_that_of_the_steps_episodes():
    def fixed(_):
        inputs = torch.eye(2).repeat(3, 1)
        return bl.Episode(inputs[:2], torch.arange(2), inputs[2:], torch.tensor([0, 1, 0, 0]))

    model = bl.EpisodicModule(nn.Linear(2, 8), bl.ProtoNet())
    trainer(2).fit(model, bl.EpisodicData(fixed))
    found = model.run_record.results
    assert found["train/accuracy"] == pytest.approx(0.75)
    assert 0 < found["system/data_wait_fraction"] < 1
    assert "classified" not in found


@pytest.mark.slow
def test_two_workers_write_the_rows_of_one(cli):
    cli(*tiny("episodic", "run", "--trainer.max_steps=1"))
    wanted = rows("run/test-results/default/episodes.csv"), rows("run/test-results/default/classes.csv")
    shutil.rmtree("run/test-results")
    launch(["test", "--ckpt_path=run/best.ckpt", "--trainer.devices=2", "--trainer.accelerator=cpu"])
    found = rows("run/test-results/default/episodes.csv")
    for row, other in zip(found, wanted[0], strict=True):
        assert float(row.pop("upper_loss")) == pytest.approx(float(other.pop("upper_loss")))
    assert (found, rows("run/test-results/default/classes.csv")) == wanted
    assert len({row["checksum"] for row in found}) == 7


@pytest.mark.filterwarnings("ignore:The checkpoint was trained on other data")
@pytest.mark.slow
def test_several_protocols_at_once_give_what_each_gives_alone(cli, refused):
    write_classes(Path("birds"), list("abcdefghijklmno"))
    cli(*FIT, "--trainer.default_root_dir=run")
    test, folder = ("test", "--ckpt_path=run/best.ckpt"), Path("run/test-results")
    assert "`ways` is 9" in refused(*test, "--data.ways", 3, 9)
    assert "Give whole numbers" in refused(*test, "--data.shots=1,x")
    assert os.listdir(folder) == ["2way-1shot"]
    output = cli(*test, "--data.ways", 2, 3, "--data.shots=[1, 2]").output
    assert sorted(os.listdir(folder)) == ["2way-1shot", "2way-2shot", "3way-1shot", "3way-2shot"]
    together = (folder / "3way-2shot/episodes.csv").read_text()
    shutil.rmtree(folder / "3way-2shot")
    alone = cli(*test, "--data.ways=3", "--data.shots=2").output
    assert (folder / "3way-2shot/episodes.csv").read_text() == together
    assert f"ways=3, shots=2\n{alone[alone.index('test/accuracy') :]}" in output
    write_classes(Path("flowers"), ODD_NAMES, first=20)
    cli(*test, "--data.root=flowers", "--model.transductive=true")
    classes = rows(folder, "flowers-2way-1shot-transductive=True/classes.csv")
    assert {row["class"] for row in classes} == {"'=1+1", *ODD_NAMES[1:]}
    assert {row["transductive"] for row in classes} == {"True"}


def test_a_data_set_without_a_root_names_the_class_that_has_one(refused):
    assert "`--data bilevel_tasks.ImageFolder`" in refused("test", "--config=glyphs", "--data.root=birds")


@pytest.mark.slow
def test_a_test_replaces_only_itself_and_the_report_takes_only_those_of_the_final_weights(cli):
    cli(*tiny("episodic", "run", "--trainer.max_steps=1"))
    test, folder = ("test", "--ckpt_path=run/best.ckpt"), Path("run/test-results")
    cli(*test)
    cli("test", "--ckpt_path=run/last.ckpt")
    assert sorted(os.listdir(folder)) == ["default", "last_ckpt"]
    cli(*tiny("episodic", "run", "--trainer.max_steps=2"))
    with pytest.warns(UserWarning, match="last_ckpt is left out"):
        assert "last.ckpt" not in cli("report", "run", "--output=table.md").output
    assert "last.ckpt" in cli("report", "run/finished-1", "--output=table.md").output
    shutil.rmtree(folder / "last_ckpt")
    (folder / "default/episodes.csv").write_text("mine")
    assert "default-2" in cli(*test).output
    assert (folder / "default/episodes.csv").read_text() == "mine"
    cli("report", "run", "--output=table.csv")
    assert [row["seeds"] for row in rows("table.csv")] == ["1"]
    shutil.rmtree(folder)
    folder.write_text("mine")
    with pytest.warns(UserWarning, match="rows are not kept"):
        assert "test/accuracy" in cli(*test).output
    assert folder.read_text() == "mine"


@pytest.mark.usefixtures("offline")
@pytest.mark.draws
@pytest.mark.filterwarnings("ignore:The checkpoint was trained on other data")
@pytest.mark.slow
def test_four_runs_become_one_table_and_one_group_in_wandb(cli, monkeypatch):
    write_classes(Path("birds"), list("abcdefghij"))
    write_classes(Path("flowers"), ODD_NAMES, first=20)
    for path in (*Path("birds").glob("*/[01].png"), *Path("flowers").glob("*/[01].png")):  # so that there are mistakes
        picture(50 + len(str(path)), int(path.stem)).save(path)
    monkeypatch.setenv("SLURM_JOB_NAME", "study")
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "41")
    folders = {method: [f"runs/{method}/seed-{seed}" for seed in range(2)] for method in ("ridge", "protonet")}
    for method, own in folders.items():
        for seed, folder in enumerate(own):
            cli(
                *FIT,
                f"--config={method}",
                "--config=wandb",
                f"--seed_everything={seed}",
                f"--trainer.default_root_dir={folder}",
            )
    monkeypatch.setenv("SLURM_ARRAY_JOB_ID", "42")
    cli("test", "--ckpt_path=runs/ridge/seed-1/best.ckpt", "--data.root=flowers", "--data.match_names=false")

    cli("report", "runs")
    ridge, protonet = (
        np.array([numbers(folder, "2way-1shot", "upper_loss") for folder in own]) for own in folders.values()
    )
    cli("report", "runs", "--baseline=runs/ridge", "--metric=upper_loss", "--output=losses.csv")
    first, second = (row for row in rows("losses.csv") if "birds" in row["test"])
    assert [(row["method"], row["seeds"]) for row in (first, second)] == [("ProtoNet", "2"), ("RidgeHead", "2")]
    for name, wanted in (
        ("ci95_seeds", stats.ttest_1samp(protonet.mean(1), 0)),
        ("difference_ci95_episodes", stats.ttest_rel(protonet.mean(0), ridge.mean(0))),
        ("difference_ci95_seeds", stats.ttest_ind(protonet.mean(1), ridge.mean(1), equal_var=False)),
    ):
        centre, width = float(first["mean" if name == "ci95_seeds" else "difference"]), float(first[name])
        assert (centre - width, centre + width) == pytest.approx([*wanted.confidence_interval()], rel=1e-5)
    mean = np.mean([results(folder)["test/accuracy"] for folder in folders["ridge"]])
    assert all(f"{100 * mean:.2f}" in Path(f"report-tables/scores.{suffix}").read_text() for suffix in ("md", "tex"))

    parts = {folder: sorted(Path(folder, "wandb").glob("offline-run-*")) for own in folders.values() for folder in own}
    starts = [read_run(part)["run"][0] for own in parts.values() for part in own]
    assert {(run.run_group, run.job_type, run.project) for run in starts} == {
        ("study-41", "train", "bilevel-lightning")
    }
    assert len(starts) == 5 and len({(run.run_id, run.display_name) for run in starts}) == 4
    assert {" ".join(run.display_name.split()[:2]) for run in starts} == {
        f"images-{method} seed-{seed}" for method in folders for seed in range(2)
    }
    own, later = parts["runs/ridge/seed-1"]
    assert [row["upper_loss"] for row in table(own, "test/2way-1shot/by_episode")] == pytest.approx(ridge[1])
    name = "flowers-2way-1shot-match_names=False"
    accuracies = numbers("runs/ridge/seed-1", name)
    assert column(read_run(later), f"test/{name}/accuracy") == {1: pytest.approx(accuracies.mean())}
    assert not column(read_run(later), "test/accuracy")
    assert [row["class"] for row in table(later, f"test/{name}/by_class")] == sorted(ODD_NAMES)
    worst = table(later, f"test/{name}/worst_episodes")
    assert worst[0]["accuracy"] == accuracies.min()
    assert all(row["class"] != row["predicted"] and row["transductive"] is False for row in worst)
    (artifact,) = (artifact for artifact in read_run(later)["artifact"] if "worst" in artifact.name)
    assert any(entry.path.endswith(".png") for entry in artifact.manifest.contents)


@pytest.mark.usefixtures("offline")
@pytest.mark.draws
@pytest.mark.slow
def test_the_worst_episodes_show_their_texts_and_seeds_from_python_form_a_group(tiny_models):
    write_many_topics(Path("texts.csv"))
    label_of = {}
    for row in rows("texts.csv"):
        label_of.setdefault(row["text"], set()).add(row["label"])
    data = TextEpisodes("texts.csv", ways=3, queries=3, val_episodes=1, test_episodes=6)
    fit(bl.EpisodicModule(Pretrained(tiny_models["text"])), data, "runs/texts/seed-3", logger=WandbLogger())
    (folder,) = Path("wandb").glob("offline-run-*")
    run = read_run(folder)["run"][0]
    assert (run.run_group, run.display_name) == ("texts", "texts/seed-3")
    worst = table(folder, "test/3way-1shot/worst_episodes")
    assert worst
    for row in worst:
        assert row["class"] in label_of[row["query"]] & label_of[row["support_of_class"]]
        assert row["predicted"] in label_of[row["support_of_predicted"]]


@pytest.mark.usefixtures("offline")
@pytest.mark.draws
@pytest.mark.slow
def test_a_later_test_of_an_earlier_releases_run_goes_to_that_run(cli):
    cli(*tiny("shared", "run", "--trainer.max_steps=1", "--config=wandb", "--trainer.logger.project=mine"))
    Path("run/.wandb-run.json").unlink()
    cli("test", "--ckpt_path=run/best.ckpt")
    first, later = map(read_run, sorted(Path("run/wandb").glob("offline-run-*"), key=os.path.getmtime))
    assert (later["run"][0].run_id, later["run"][0].project) == (first["run"][0].run_id, "mine")
    assert column(later, "test/default/upper_loss") == {1: pytest.approx(results("run")["test/upper_loss"])}
