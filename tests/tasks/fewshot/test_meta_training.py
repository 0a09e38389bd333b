"""Meta-training from a `Pretrained` backbone, and episodes of varying sizes or from several data sets."""

import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from support.commands import checkpoint, launch, results
from support.configs import METHODS, arguments
from support.files import write_classes
from support.pretrained import write_many_topics, write_table
from support.problems import trainer
from support.references import flat_parameters

import bilevel_lightning as bl
from bilevel_tasks import Classifier, ImageFolder, Pretrained, TextEpisodes
from bilevel_tasks.fewshot.episode_spec import EpisodeSampler, StoredClass, interleave_classes

FORM = {"ways": 2, "queries": 2, "val_episodes": 6, "test_episodes": 9, "cache_dir": "cache"}


def data_of(kind, **settings):
    if kind == "text":
        return TextEpisodes(str(write_many_topics("texts.csv")), **FORM | settings)
    root = Path("images") if Path("images").exists() else write_classes(Path("images"), list("abcdefghij"))
    return ImageFolder(root=str(root), **FORM | settings)


@pytest.mark.parametrize("method", [bl.LogisticHead, lambda: bl.MAML(2, 0.01)])
@pytest.mark.parametrize("kind", ["text", "image"])
def test_a_cached_trunk_changes_nothing(kind, method, tiny_models):
    def outcome(gigabytes):
        solver = bl.AdaVSPAG(upper_lr=0.01, large_batch=2, period=1, mirror=bl.Euclidean(), micro_batch=2)
        model = bl.EpisodicModule(Pretrained(tiny_models[kind]), method(), solver)
        trainer(2).fit(model, datamodule=data_of(kind, trunk_gigabytes=gigabytes))
        return flat_parameters(model), model.run_record.results["val/upper_loss"], len([*Path("cache").glob("*.trunk")])

    plain, cached = outcome(0), outcome(1)
    torch.testing.assert_close(cached[:2], plain[:2], atol=1e-4, rtol=1e-4)
    assert (plain[2], cached[2]) == (0, 3)


@pytest.mark.parametrize("kind", ["text", "image"])
def test_an_evaluation_embeds_each_input_once(kind, tiny_models):
    model, data, seen = bl.EpisodicModule(Pretrained(tiny_models[kind])), data_of(kind, test_episodes=40), []
    model.backbone.register_forward_hook(lambda _, __, features: seen.append(len(features)))
    data.trunk_gigabytes = 0
    (once,) = trainer().test(model, data, verbose=False)
    assert sum(seen) <= len(data.samplers["test"].episode_sampler.rows()) + 12  # and two probes of six
    each = bl.EpisodicData(test=data.samplers["test"].__call__, test_episodes=40)
    assert trainer().test(model, each, verbose=False)[0] == pytest.approx(once, rel=1e-3)


@pytest.mark.draws
@pytest.mark.parametrize("config", ["texts", pytest.param("pretrained", marks=pytest.mark.slow)])
def test_a_run_reports_the_untrained_backbone_stores_no_base_and_labels(config, cli, request):
    options = [f"--config={config}", *arguments(config, request), "--trainer.default_root_dir=run"]
    untrained = cli("fit", *options[:-1], "--trainer.max_steps=0") and results(f"runs/{config}")
    cli("fit", *options, "--trainer.max_steps=2", "--model.solver.upper_lr=0.003")
    assert (
        "untrained/test/accuracy"
        in cli("fit", *options, "--trainer.max_steps=4", "--model.solver.upper_lr=0.003").output
    )
    found, weights = results("run"), checkpoint("run", "best.ckpt")["state_dict"]
    assert found["untrained/test/upper_loss"] == pytest.approx(untrained["test/upper_loss"])
    assert (found["val/accuracy"] >= untrained["val/accuracy"]) and 0 <= found["best/blend"] <= 1
    assert not any("embeddings" in name or "layer.0" in name for name in weights)
    assert f"test/upper_loss: {found['test/upper_loss']:.4g}" in cli("test", "--ckpt_path=run/best.ckpt").output
    place = "data.csv" if config == "texts" else "data"
    assert len(Classifier.from_checkpoint("run/best.ckpt").predict(place, place)) > 20


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("config", ["texts", "pretrained"])
@pytest.mark.slow
def test_every_methods_config_combines_with_it(config, method, cli, request):
    cli("fit", f"--config={method}", f"--config={config}", *arguments(config, request), "--trainer.max_steps=2")
    assert math.isfinite(results(f"runs/{method}-{config}")["test/upper_loss"])


@pytest.mark.parametrize("more", [[], ["--config=sharded"]])
@pytest.mark.parametrize("config", ["texts", "pretrained"])
@pytest.mark.extended
def test_two_workers_end_as_one_does(config, more, cli, request):
    options = [f"--config={config}", *arguments(config, request), "--trainer.precision=64-true"]
    cli("fit", *options, "--trainer.max_steps=3", "--trainer.default_root_dir=one")
    launch(["fit", *options, *more, "--trainer.max_steps=3", "--trainer.devices=2", "--trainer.default_root_dir=two"])
    for name in ("test/upper_loss", "untrained/test/upper_loss", "best/blend"):
        assert results("two")[name] == pytest.approx(results("one")[name], rel=1e-4 if more else 1e-8)
    ends = [bl.read_checkpoint(f"{folder}/last.ckpt")["state_dict"] for folder in ("one", "two")]
    torch.testing.assert_close(*ends, atol=1e-6, rtol=0)


def test_varying_episodes_follow_meta_datasets_rule():
    sizes = [4, 9, 30, 200, 600] * 14
    members = [StoredClass(str(size), sum(sizes[:index]), size) for index, size in enumerate(sizes)]
    episodes = [EpisodeSampler([members], None)(np.random.default_rng(seed)) for seed in range(300)]
    assert {len(picks) for picks in episodes} == set(range(5, 51))
    assert 470 < max(sum(pick.shots for pick in picks) for picks in episodes) <= 500
    for picks in episodes:
        order, targets, split = interleave_classes(picks)
        rows = np.concatenate([pick.rows for pick in picks])[order]
        assert len(set(rows)) == len(rows) and targets[:split].bincount().tolist() == [pick.shots for pick in picks]
        assert set(targets[split:].bincount().tolist()) == {min(10, min(int(pick.name) for pick in picks) // 2)}
    shots = {size: np.mean([p.shots for picks in episodes for p in picks if p.name == size]) for size in ("200", "600")}
    assert 2.3 < shots["600"] / shots["200"] < 3.3


@pytest.mark.slow
def test_several_data_sets_each_get_a_score(tiny_models):
    roots = [str(write_many_topics("short.csv", per_class=4)), str(write_many_topics("long.csv", per_class=9))]
    data = TextEpisodes(roots, varying=True, **FORM)
    found = bl.Run().fit(trainer(2), bl.EpisodicModule(Pretrained(tiny_models["text"])), data)
    assert found["test/accuracy"] == pytest.approx((found["test/short/accuracy"] + found["test/long/accuracy"]) / 2)
    names = [data.samplers["train"].class_names(np.random.default_rng(seed)) for seed in range(9)]
    assert {frozenset(name.partition("/")[0] for name in episode) for episode in names} == {
        frozenset(["short"]),
        frozenset(["long"]),
    }


@pytest.mark.parametrize("layout", ["table", "meta-album"])
def test_listed_images_are_those_of_class_folders(layout):
    def read(root):
        data = ImageFolder(root=str(root), **FORM)
        data.setup("fit")
        return data.fingerprint(), data.state_dict()["split"]

    files = sorted(write_classes(Path("folders"), list("abcdefghij")).glob("*/*"))
    if layout == "table":
        root = write_table("list.csv", [(file, file.parent.name) for file in files], ("Path", "Class"), delimiter=";")
    else:
        (root := Path("album"), Path("album/images").mkdir(parents=True))
        rows = [(f"{file.parent.name}_{file.name}", file.parent.name, "all") for file in files]
        for file, row in zip(files, rows, strict=True):
            shutil.copy(file, root / "images" / row[0])
        write_table(root / "labels.csv", rows, ("FILE_NAME", "CATEGORY", "SUPER_CATEGORY"))
        (root / "info.json").write_text('{"image_column_name": "FILE_NAME", "category_column_name": "CATEGORY"}')
    assert read(root) == read("folders")
