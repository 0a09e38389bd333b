"""No bundled config waits for the device more than 20 times in a mean step. `test_device.py` runs these."""

import dataclasses
import statistics
from pathlib import Path

import pytest
import torch
import transformers
from support.commands import assert_same_run
from support.configs import METHODS, arguments
from support.files import write_classes, write_texts
from support.pretrained import topic_texts, write_model, write_table

from bilevel_lightning.cli.configs import bundled_configs
from bilevel_tasks import Labeller
from bilevel_tasks.fewshot.trunk_cache import TrunkCache
from bilevel_tasks.labelling.steps import RECIPES
from bilevel_tasks.pretrained.causal_lm import next_token_scores
from device.runs import Syncs


@pytest.mark.filterwarnings("ignore:`lower_lr` is too large")
@pytest.mark.parametrize("name", sorted(bundled_configs().keys() - {"wandb", "sharded"}))
def test_the_waits_of_a_mean_step(name, cli, request):
    words = [word for word in arguments(name, request) if "solver" not in word]  # the solver is as it is shipped
    if name in METHODS:
        words = ["--config=glyphs", *words]
    if name == "lora":
        words = ["--config=mixture-pretrained", *words]
    if name in ("mixture-pretrained", "lora"):
        words.append(f"--model.pretrained={write_model('model', text='data/train/near.txt')}")
    if name.startswith("omniglot") or name in METHODS or name == "glyphs":
        words += ["--data.train_ways=5", "--model.backbone.width=4"]
    words += ["--trainer.callbacks+=device.runs.Syncs", "--trainer.max_steps=4", "--trainer.enable_progress_bar=false"]
    if name == "scores":  # its one step is a whole fine-tuning
        words.append("--trainer.max_steps=1")
    cli("fit", f"--config={name}", *words)
    mean = statistics.mean(step.total() for step in Syncs.latest.steps)
    assert 0 < mean <= 20, Syncs.latest.steps


@pytest.mark.parametrize("kind", ["gpt2", "t5"])
def test_the_waits_of_scores_with_a_language_model(kind, cli, request):
    words = [word for word in arguments("scores", request) if "solver" not in word]
    words += [f"--model.pretrained={write_model('model', kind, text='train.csv')}", "--model.solver.lower_steps=24"]
    cli("fit", "--config=scores", *words, "--trainer.callbacks+=device.runs.Syncs", "--trainer.max_steps=1")
    assert 0 < Syncs.latest.steps[0].total() <= 20, Syncs.latest.steps


@pytest.mark.parametrize("kind", ["llama", "gpt2", "mistral"])
def test_the_cache_that_saves_a_wait_changes_no_score(kind):
    write_texts(Path("text"))
    model = transformers.AutoModelForCausalLM.from_pretrained(write_model("model", kind), use_kernels=False)
    model.config.sliding_window = 3 if kind == "mistral" else None
    tokens = torch.randint(301, (2, 9))
    wanted = model(tokens).logits
    torch.testing.assert_close(next_token_scores(model.to("sim"), tokens.to("sim")).cpu(), wanted)


@pytest.mark.parametrize("kind", ["text", "image"])
def test_tuning_and_labelling_are_as_on_the_cpu(kind, tiny_models):
    support = write_table("a.csv", topic_texts(4)) if kind == "text" else write_classes(Path("a"), list("ab"), count=4)
    recipe = dataclasses.replace(RECIPES[f"{kind}s"], steps=(2, 2))

    def labelled(device):
        labeller = Labeller.tune(support, tiny_models[kind], device=device, recipe=recipe)
        labeller.save(device)
        return [found.probability for found in Labeller.load(device, device).predict(support)]

    assert labelled("sim") == pytest.approx(labelled("cpu"), abs=1e-2)


def test_a_cache_on_the_device_gives_the_run_of_one_on_the_host(cli, request, monkeypatch):
    words = ["--config=pretrained", *arguments("pretrained", request), "--trainer.max_steps=2"]
    uploads, gathered = [], TrunkCache.gathered
    monkeypatch.setattr(TrunkCache, "gathered", lambda own, rows: uploads.append(rows.device) or gathered(own, rows))
    for folder, fits in (("host", False), ("device", True)):
        monkeypatch.setattr(TrunkCache, "fits_on", lambda *_, fits=fits: fits)
        cli("fit", *words, f"--trainer.default_root_dir={folder}")
        assert {device.type for device in uploads} == ({"sim"} if fits else set())
    assert_same_run("host", "device")


def test_the_rater_of_prompts_and_answers(cli):
    for name, seed in (("pool.csv", 0), ("target.csv", 1)):
        write_table(name, topic_texts(20, seed), ("prompt", "answer"))
    files = (
        "--data.train=pool.csv",
        "--data.target=target.csv",
        f"--model.pretrained={write_model('model', text='pool.csv')}",
    )
    cli("fit", "--config=selection", *files, "--trainer.callbacks+=device.runs.Syncs", "--trainer.max_steps=4")
    assert 0 < statistics.mean(step.total() for step in Syncs.latest.steps) <= 20, Syncs.latest.steps
    assert "60 rows" in cli("predict", "--ckpt_path=runs/selection", "--query=pool.csv").output
