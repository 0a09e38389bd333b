"""The rater of labelled rows: its estimates, its outputs, and what it says of bad input."""

import json
from pathlib import Path

import lightning
import numpy as np
import pandas
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from support.commands import results
from support.files import write_classes
from support.pools import noisy_rows, read_table, trusted_rows, write_pool
from support.pretrained import write_table

import bilevel_lightning as bl
import bilevel_tasks as tasks
from bilevel_lightning.cli.configs import load
from bilevel_lightning.storage.descriptions import described
from bilevel_tasks.selection.choice import priorities
from bilevel_tasks.selection.rating.label_noise import confusions, edge_of, log_shift
from bilevel_tasks.selection.rating.logistic import fitted_heads
from bilevel_tasks.selection.rating.pool import Pool
from bilevel_tasks.selection.rating.sampling import folds_of, sampled

RUN = Path("runs/selection")


@pytest.fixture
def fit(cli, tiny_models):
    flags = write_pool()
    return lambda *more, **options: cli(
        "fit", "--config=selection", f"--model.pretrained={tiny_models['text']}", *flags, *more, **options
    )


def set_up(model, pool, target, **settings):
    rater, data = tasks.Rater(model), tasks.RaterData(pool, target, **settings)
    data.prepare_for(rater)
    data.setup("fit")
    return rater, data


def columns(rows):
    return {"text": [row[0] for row in rows], "label": [row[1] for row in rows]}


def test_a_weighted_head_is_scikit_learns(float64):
    x, labels, weights = torch.randn(90, 5) * torch.arange(1, 6), torch.arange(3).repeat(30), torch.rand(90, 2)
    heads = fitted_heads(x, labels, weights, 3, strength=2.0, iterations=100)
    for head in range(2):
        reference = LogisticRegression(C=2.0, fit_intercept=False, tol=1e-10).fit(x, labels, weights[:, head].numpy())
        np.testing.assert_allclose(heads[:, head].T, reference.coef_, atol=2e-3)


def test_planted_confusions_and_shares_are_found():
    planted = torch.tensor([[0.6, 0.0, 0.1], [0.4, 0.9, 0.1], [0.0, 0.1, 0.8]])
    probabilities = (3 * torch.randn(20_000, 3) + torch.tensor([1.0, 0, -1])).softmax(1)
    truth = probabilities.multinomial(1)[:, 0]
    matrix, shares = confusions(probabilities, planted.T[truth].multinomial(1)[:, 0])
    torch.testing.assert_close(matrix, planted, atol=0.025, rtol=0)
    torch.testing.assert_close(shares, truth.bincount() / len(truth), atol=0.01, rtol=0)


def test_the_targets_shares_count_only_where_chance_does_not_explain_them():
    even = torch.full((4,), 0.25)
    assert not log_shift(even, torch.tensor([53.0, 47, 50, 50])).any()
    torch.testing.assert_close(
        log_shift(even, torch.tensor([700.0, 100, 100, 100])).exp(),
        torch.tensor([2.8, 0.4, 0.4, 0.4]),
        atol=0.01,
        rtol=0,
    )
    assert not log_shift(even, torch.tensor([50.0, 50, 50, 0])).any()


def test_only_a_clear_excess_of_distant_rows_counts_as_foreign_and_never_most_of_the_pool():
    target, usual = torch.randn(300), torch.randn(9000)
    assert edge_of(usual, target) < usual.min()
    edge = edge_of(torch.cat([usual, torch.randn(1000) / 4 - 4]), target)
    assert -3 < edge < -1.5
    assert (usual - 3 < edge_of(usual - 3, target)).float().mean() <= 0.15


def test_a_selection_takes_each_label_in_its_share_and_harmful_rows_last():
    scores = torch.tensor([-9.0, -8, -7, -6, -2, -1, 3, 1])
    order = priorities(scores, (scores < 0) * 1.0, torch.tensor([0, 0, 0, 0, 1, 1, 1, 0])).argsort()
    assert order.tolist() == [0, 4, 1, 2, 5, 3, 7, 6]


def test_a_sample_has_every_label_and_copies_share_a_fold():
    pool = Pool(columns([(f"w{number}", "rare" if number == 700 else "usual") for number in range(1000)]), "pool")
    assert 700 in (chosen := sampled(pool, np.arange(1000) >= 500, 20, seed=0))
    assert min(chosen) >= 500 and len(chosen) <= 21
    target = Pool(columns([(text, "a") for number in range(24) for text in (f"w{number}", f" W{number}")]), "target")
    folds = folds_of([*target.items(range(48))], [0] * 48, seed=0)
    assert all(torch.equal(part[::2], part[1::2]) for part in folds.values())
    assert folds["fold"].bincount().tolist() == [12] * 4 and folds["held_out"].sum() == 16


@pytest.mark.draws
@pytest.mark.slow
def test_wrong_labels_are_found_and_left_out_and_predict_rates_alike(fit, cli):
    output = fit("--data.sample=100").output
    pool, scores = read_table("pool.csv"), pandas.read_csv(RUN / "scores.csv")
    assert [*scores] == ["row", "score", "text", "weight", "label", "believed_label"]
    assert scores.row.tolist() == [*range(len(pool))] and scores.notna().all(axis=None) and scores.weight.min() >= 0
    is_wrong = scores.row % 5 == 0
    assert roc_auc_score(is_wrong, scores.score) > 0.9 < roc_auc_score(is_wrong, -scores.weight)
    assert ((scores.believed_label != scores.label) == is_wrong).mean() > 0.9
    kept, found = read_table(RUN / "selected.csv"), results(RUN)
    assert all(row == pool[int(row["id"])] for row in kept), output
    assert len(kept) == pytest.approx(found["selection/share"] * len(pool), abs=1) and len(kept) < len(pool)
    assert is_wrong.drop([int(row["id"]) for row in kept]).mean() > 0.6 and found["gain/loss"] > 0
    assert len(json.loads((RUN / "highlights.json").read_text())) == 4 and (RUN / "report.png").exists()
    assert not (RUN / ".parts").exists()

    write_table("new.csv", [(text, label.upper()) for text, label, _ in reversed(noisy_rows())])
    cli("predict", f"--ckpt_path={RUN / 'best.ckpt'}", "--query=new.csv")
    again = pandas.read_csv("scores.csv")[::-1]
    np.testing.assert_allclose(again[["score", "weight"]], scores[["score", "weight"]], atol=0.01)
    rated = tasks.Rater.load(RUN).rate(pandas.read_csv("pool.csv"))
    np.testing.assert_allclose(rated.scores, scores.score, atol=0.01)
    assert rated.labels == scores.believed_label.tolist()
    write_table("other.csv", [("rain", "unheard of")])
    assert "'unheard of'" in cli("predict", f"--ckpt_path={RUN}", "--query=other.csv", ok=False).output
    assert "is read by" in cli("predict", f"--ckpt_path={RUN}", "--query=new.csv", "--output=new.csv", ok=False).output


@pytest.mark.slow
def test_a_clean_pool_is_kept_whole_also_by_the_stored_rater(fit, caplog):
    write_table("pool.csv", [(f"{text} the", label) for text, label in trusted_rows(60)[60:]])
    fit()
    assert results(RUN)["selection/gains"] == 0 and "no gain" in caplog.text
    assert read_table(RUN / "selected.csv") == read_table("pool.csv")
    assert {row["weight"] for row in read_table(RUN / "scores.csv")} == {"1.0"}
    assert tasks.Rater.load(RUN).rate("pool.csv").weights.eq(1).all()


@pytest.mark.slow
def test_keep_fixes_the_share_and_texts_stay_texts_in_a_parquet_pool(fit):
    table = pandas.read_csv("pool.csv")
    table.loc[1, "text"] = "=1+1 song"
    table.to_parquet("pool.parquet")
    fit("--data.train=pool.parquet", "--model.keep=0.25")
    kept = pandas.read_parquet(RUN / "selected.parquet")
    assert len(kept) == -(-len(table) // 4) and kept.label.nunique() == 3 and (kept.id % 5 != 0).all()
    assert kept.equals(table.loc[kept.id].reset_index(drop=True))
    assert read_table(RUN / "scores.csv")[1]["text"] == "'=1+1 song"


@pytest.mark.slow
def test_images_in_class_folders_are_rated_and_one_that_is_broken_is_the_worst(cli, tiny_models):
    write_classes(Path("pool"), ["ant", "bee", "cow"], 40)
    write_table(
        "target.csv",
        [(f"trusted/{name}/{number}.png", name) for name in ("ant", "bee", "cow") for number in range(20)],
        ("filename", "label"),
    )
    for name, other in (("ant", "bee"), ("bee", "cow"), ("cow", "ant")):
        Path("trusted", name).mkdir(parents=True)
        for number in range(20):
            Path(f"pool/{name}/{number}.png").rename(f"trusted/{name}/{number}.png")
        for number in range(20, 25):
            Path(f"pool/{name}/{number}.png").rename(f"pool/{other}/wrong-{number}.png")
    Path("pool/ant/wrong-cut.png").write_bytes(Path("pool/ant/30.png").read_bytes()[:200])
    with pytest.warns(UserWarning, match="wrong-cut.png.*worst score"):
        cli(
            "fit",
            "--config=selection",
            f"--model.pretrained={tiny_models['image']}",
            "--data.train=pool",
            "--data.target=target.csv",
            "--trainer.max_steps=4",
            "--model.keep=0.7",
        )
    scores = pandas.read_csv(RUN / "scores.csv")
    assert roc_auc_score(scores.text.str.contains("wrong"), scores.score) == 1
    assert scores.text[scores.score.idxmax()].endswith("wrong-cut.png")
    assert all(
        Path(row["filename"]).exists() and "wrong" not in row["filename"] for row in read_table(RUN / "selected.csv")
    )


def test_a_label_that_the_target_lacks_is_named_and_its_rows_keep_their_weight(tiny_models):
    target = [row for row in trusted_rows(30) if row[1] != "PlayMusic"]
    with pytest.warns(UserWarning, match="lacks 1 of the pool's labels: 'PlayMusic'"):
        rater, _ = set_up(tiny_models["text"], pool := columns(noisy_rows()), columns(target))
    weights, is_music = rater.rate(pool).weights, torch.tensor([label == "PlayMusic" for label in pool["label"]])
    is_right = torch.arange(len(weights)) % 5 > 0
    assert weights[is_music & is_right].mean() > 0.7 * weights[~is_music & is_right].mean()


@pytest.mark.slow
def test_the_smallest_target_is_named_and_gives_finite_ratings(fit):
    write_table("target.csv", trusted_rows(2)[:4])
    with pytest.warns(UserWarning, match="is small, with 4 different rows"):
        fit()
    assert np.isfinite(pandas.read_csv(RUN / "scores.csv")[["score", "weight"]]).all(axis=None)


def test_shared_rows_are_not_learnt_on_and_unused_columns_are_named(tiny_models):
    write_pool()
    with pytest.warns(UserWarning, match="3 rows of pool.csv are also in the target"):
        _, data = set_up(tiny_models["text"], "pool.csv", columns(trusted_rows() + noisy_rows()[1:4]))
    assert {*range(len(data.pool))} - {*data.sample_indices} == {1, 2, 3}
    assert "These columns of pool.csv are not used: 'id'." in data.describe()


@pytest.mark.parametrize(
    ("target", "words"),
    [
        (columns(trusted_rows(1)), "too small: it has 3 different rows"),
        (columns(noisy_rows()), "also in the target"),
        (columns([(text, f"{label}s") for text, label in trusted_rows()]), "at least two in common"),
        ({"prompt": [*"abcd"], "answer": [*"efgh"]}, "rows of one kind"),
    ],
)
def test_a_target_that_cannot_work_is_refused_before_the_model_is_loaded(target, words):
    with pytest.raises(bl.BilevelError, match=words):
        set_up("no/such/model", columns(noisy_rows()), target)


@pytest.mark.parametrize("change", ["sorted", "longer", "relabelled"])
@pytest.mark.slow
def test_a_pool_that_changes_during_the_run_is_noticed(change, tiny_models):
    rows = noisy_rows()
    changed = {
        "sorted": sorted(rows),
        "longer": [*rows, rows[0]],
        "relabelled": [(rows[0][0], rows[2][1], 0), *rows[1:]],
    }

    class Edits(lightning.Callback):
        def on_train_start(self, *_):
            write_table("pool.csv", changed[change], ("text", "label", "id"))

    write_pool()
    trainer = lightning.Trainer(
        max_steps=1, default_root_dir="run", logger=False, enable_checkpointing=False, callbacks=[Edits()]
    )
    with pytest.raises(bl.BilevelError, match=r"pool\.csv has changed"):
        bl.Run().fit(trainer, tasks.Rater(tiny_models["text"]), tasks.RaterData("pool.csv", "target.csv"))
    assert not [*Path("run").glob("s*.csv")]


def test_the_defaults_are_the_configs():
    from jsonargparse import ArgumentParser

    parser = ArgumentParser()
    parser.add_subclass_arguments(tasks.Rater, "model")
    built = parser.instantiate(parser.parse_object({"model": load("selection").settings["model"]})).model
    assert described(built.solver) == described(tasks.Rater().solver)
