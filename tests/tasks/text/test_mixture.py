import csv
import shutil
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image
from support.commands import assert_same_run, checkpoint, finish, launch, results, start
from support.files import write_texts
from support.pretrained import assert_exported, bits_per_byte, write_model
from support.problems import mishap

import bilevel_lightning as bl
from bilevel_lightning.runs.loggers.csv_logger import read_history
from bilevel_tasks import ByteTransformer

BATCHES = "--model.solver.large_batch=6", "--model.solver.plain_batch=7", "--model.solver.lower_steps=3"
FIT = "fit", "--config=mixture", "--data.root=text", "--data.context=16", "--trainer.accelerator=cpu", *BATCHES
SMALL = '--model.network={"class_path": "bilevel_tasks.ByteTransformer", "init_args": {"width": 16}}'


@pytest.fixture(autouse=True)
def _texts(_isolated):
    write_texts(Path("text"))


def into(folder, steps):
    return f"--trainer.default_root_dir={folder}", f"--trainer.max_steps={steps}"


def mixture(folder):
    with Path(folder, "mixture.csv").open() as file:
        header, *rows = csv.reader(file)
    assert header == ["source", "weight"]
    return {name: float(weight) for name, weight in rows}


@pytest.mark.draws
@pytest.mark.slow
def test_it_learns_the_source_that_is_like_the_target_and_reports_it(cli):
    cli(*FIT, SMALL, *into("learnt", 30))
    cli(*FIT, SMALL, *into("uniform", 30), "--model.learn=false")
    weights, score = mixture("learnt"), results("learnt")["test/bits_per_byte"]
    assert (list(weights), sum(weights.values())) == (["'=far", "near", "other"], pytest.approx(1))
    assert weights["near"] > 0.7
    assert score < results("uniform")["test/bits_per_byte"] - 0.05
    assert list(mixture("uniform").values()) == pytest.approx([1 / 3] * 3)
    assert (results("uniform")["progress/samples"], results("uniform")["progress/hessian_products"]) == (30 * 3 * 7, 0)
    network = bl.load_model(checkpoint("learnt", "best.ckpt")).lower
    assert score == pytest.approx(
        bits_per_byte(network, list(b"\n" + Path("text/test/catalan.txt").read_bytes())), rel=1e-5
    )
    assert f"test/bits_per_byte: {score:.4g}" in cli("test", "--ckpt_path=learnt/best.ckpt").output
    assert len(read_history(Path("learnt/metrics.csv"))["weights/near"]) > 15
    assert Image.open("learnt/report.png").height > 1.4 * 5.8 * 200, "it has a row for the weights"
    cli(*FIT, SMALL, *into("again", 2), "--model.learn=false", "--model.weights=learnt/mixture.csv")
    assert mixture("again") == pytest.approx(weights, abs=1e-6)


@pytest.mark.slow
def test_a_stopped_run_goes_on_with_its_mixture_and_not_with_another(cli, refused):
    given = *FIT, SMALL, '--model.weights={"near": 1, "other": 3}'
    cli(*given, *into("whole", 5))
    cli(*given, *into("run", 5), mishap(2, "SIGTERM"), ok=False)
    assert "`model.weights.=far` was None" in refused(
        *given, '--model.weights={"near": 1, "other": 3, "=far": 1}', *into("run", 5)
    )
    cli(*given, *into("run", 5))
    assert_same_run("whole", "run")
    assert mixture("run")["'=far"] == 0


def test_the_transformer_is_causal():
    network, tokens = ByteTransformer(16), torch.randint(256, (2, 9))
    torch.testing.assert_close(network(tokens)[:, :4], network(tokens[:, :4]))


def test_a_pretrained_model_trains_and_is_saved_in_its_own_format(cli):
    write_model("start", "gpt2", torch.bfloat16)
    with pytest.warns(UserWarning, match="undoes most models' pretraining"):
        cli(*FIT, "--model.pretrained=start", *into("run", 6))
    assert_exported("run")
    history = [row["train/upper_loss"] for row in read_history(Path("run/metrics.csv"))["train/upper_loss"]]
    assert history[-1] < history[0] - 0.3
    assert f"{results('run')['test/bits_per_byte']:.4g}" in cli("test", "--ckpt_path=run/best.ckpt").output


@pytest.mark.extended
def test_a_sharded_pretrained_model_follows_the_whole_one(cli):
    write_model("start", dtype=torch.bfloat16)
    run = *FIT, "--model.pretrained=start", "--trainer.precision=64", "--model.solver.lower_lr=1e-3"
    run = *run, "--model.solver.projection.radius=1e-2"  # Llama's norms compute in float32
    cli(*run, *into("whole", 3))
    shards = "--config=sharded", "--trainer.devices=2", "--trainer.strategy.activation_checkpointing=true"
    assert "2 blocks" in launch([*run, *shards, *into("shards", 3)]).output
    assert_exported("shards")
    assert results("shards")["test/bits_per_byte"] == pytest.approx(results("whole")["test/bits_per_byte"], abs=1e-5)
    assert mixture("shards") == pytest.approx(mixture("whole"), abs=1e-3)


def without(*names):
    return lambda folder: [path.unlink() for name in names for path in folder.glob(name)]


def edited(old, new):
    return lambda folder: (folder / "config.json").write_text((folder / "config.json").read_text().replace(old, new))


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda folder: shutil.rmtree(folder) or folder.touch(), "is no folder"),
        (without("config.json"), "has no config.json"),
        (without("*.safetensors"), "holds no causal language model"),
        (
            lambda folder: (folder / "model.safetensors").write_bytes(b"version git-lfs"),
            "holds no causal language model",
        ),
        (edited('"llama"', '"vit"'), "holds no causal language model"),
        (edited('"num_hidden_layers": 2', '"num_hidden_layers": 3'), "lacks 9 of the model's weights"),
        (without("tokenizer*"), "tokenizer"),
        (edited('"max_position_embeddings": 32', '"max_position_embeddings": 8'), "the model takes 8 tokens"),
        (lambda folder: write_model(folder, "bert"), "sees the tokens that it should predict"),
    ],
    ids=range(9),
)
@pytest.mark.slow
def test_a_folder_that_is_no_model_is_explained(damage, words, refused):
    damage(write_model("start"))
    assert words in refused(*FIT, "--model.pretrained=start")


def test_a_missing_extra_is_explained(refused, monkeypatch):
    write_model("start")
    monkeypatch.setitem(sys.modules, "transformers", None)  # which makes its import fail
    assert "pip install '.[text]'" in refused(*FIT, "--model.pretrained=start")


@pytest.mark.extended
def test_all_workers_refuse_together():
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr=127.0.0.1",
        "--nproc-per-node=2",
    ]
    result = finish(
        start([*FIT, "--trainer.devices=2", "--data.target=x"], [*torchrun, "-m", "bilevel_lightning"]), 120
    )
    assert result.status == 1
    assert "Error: text/val has no text for the target 'x'" in result.output
    assert "bilevel_tasks" not in result.output, "no worker shows a traceback"
