"""LoRA adapters on a language model: those that `Lora` adds, and those that users add themselves."""

import json
import re
from pathlib import Path

import peft
import pytest
import torch
import transformers
from support.commands import assert_same_run, checkpoint, launch, results
from support.files import write_texts
from support.pretrained import assert_exported, write_model
from support.problems import mishap, trainer

import bilevel_lightning as bl
from bilevel_tasks import Lora, Mixture, TextSources

SOLVER = "--model.solver.large_batch=3", "--model.solver.plain_batch=4", "--model.solver.lower_steps=2"
FIT = "fit", "--config=mixture-pretrained", "--config=lora", "--model.pretrained=start", "--data.root=text", *SOLVER
FIT = *FIT, "--data.context=16", "--trainer.accelerator=cpu", "--trainer.max_steps=3", "--model.solver.lower_lr=0.03"
NEAR = {"near": 1.0}  # so that a few steps help the target
FIT = *FIT, f"--model.weights={json.dumps(NEAR)}"
FLOAT32 = "--model.lora.base=float32"


@pytest.fixture(autouse=True)
def _start(_isolated):
    write_texts(Path("text"))
    write_model("start", "gpt2")


def into(folder):
    return f"--trainer.default_root_dir={folder}"


@pytest.mark.slow
def test_a_run_stores_and_exports_only_its_adapters_and_knows_its_base(cli, refused):
    cli(*FIT, FLOAT32, into("whole"))
    assert results("whole")["best/step"] == 3
    assert json.loads(Path("whole/model/adapter_config.json").read_text())["r"] == 8
    assert_exported("whole")
    assert all("lora_" in key for key in checkpoint("whole")["state_dict"] if key.startswith("lower."))
    assert not list(Path("whole").glob("frozen*"))
    assert f"{results('whole')['test/bits_per_byte']:.4g}" in cli("test", "--ckpt_path=whole/best.ckpt").output

    cli(*FIT, FLOAT32, into("run"), mishap(1, "SIGTERM"), ok=False)
    Path("start").rename("first")
    write_model("start", "gpt2")
    assert "the weights of that base have changed" in refused(*FIT, FLOAT32, into("run"))
    Path("start").rename("other")
    Path("first").rename("start")
    cli(*FIT, FLOAT32, into("run"), "--model.lora.merge=true")
    assert_same_run("whole", "run")
    assert not Path("run/model/adapter_config.json").exists()
    assert_exported("run")


def fitted(model):
    data = TextSources("text", context=16)
    bl.Run().fit(trainer(2, default_root_dir="run"), model, data)
    assert results("run")["best/step"] == 2
    return model


def solver():
    return bl.AdaVSPAG(lower_lr=0.01, large_batch=3, period=1, projection=bl.Projection(mu=1.0, rank=2, probes=0))


@pytest.mark.slow
def test_a_bfloat16_base_has_float32_adapters():
    model = fitted(Mixture(pretrained="start", solver=solver(), weights=NEAR, lora=Lora(base="bfloat16")))
    assert {(w.requires_grad, w.dtype) for w in model.lower.parameters()} == {
        (True, torch.float32),
        (False, torch.bfloat16),
    }
    assert_exported("run", tolerance=2e-3)


def injected(model):
    return peft.inject_adapter_in_model(peft.LoraConfig(target_modules=["c_proj"], fan_in_fan_out=True), model)


def wrapped(model):
    return peft.get_peft_model(
        model, peft.LoraConfig(target_modules=["c_fc"], fan_in_fan_out=True, modules_to_save=["ln_f"])
    )


def with_trained_norms(model):
    injected(model).transformer.ln_f.requires_grad_()
    return model


@pytest.mark.parametrize(
    ("change", "adapter"),
    [
        pytest.param(lambda model: model, False, marks=pytest.mark.slow),
        (injected, True),
        pytest.param(wrapped, True, marks=pytest.mark.slow),
        (with_trained_norms, False),
    ],
)
def test_a_users_own_model_trains_and_is_exported(change, adapter):
    network = transformers.AutoModelForCausalLM.from_pretrained("start", use_kernels=False)
    fitted(Mixture(change(network).train(), solver(), weights=NEAR))
    assert Path("run/model/adapter_config.json").exists() == adapter
    assert_exported("run")


@pytest.mark.extended
def test_on_shards(cli):
    still = "--model.solver.projection.micro_batch=1", "--model.solver.micro_batch=1"
    write_model("start", dtype=torch.bfloat16)
    cli(*FIT, *still, FLOAT32, into("whole"))
    for folder, more in (("shards", ()), ("merged", ("--model.lora.merge=true",))):
        launch([FIT[0], "--config=sharded", *FIT[1:], *still, "--trainer.devices=2", into(folder), *more])
        assert_exported(folder)
        assert results(folder)["test/bits_per_byte"] == pytest.approx(results("whole")["test/bits_per_byte"], rel=2e-3)
    assert all("lora_" in key for key in checkpoint("shards")["state_dict"] if key.startswith("lower."))


def test_bad_settings_are_explained(refused):
    assert "'q_proj', which is no layer of the model. Choose among c_attn" in refused(
        *FIT, "--model.lora.targets=[c_attn, q_proj]"
    )
    assert "far off through a bfloat16 base" in refused(*FIT, "--config=sharded", "--model.lora.base=bfloat16")
    with pytest.raises(bl.BilevelError, match="`lora` needs a model of transformers"):
        Mixture(lora=Lora())
    network = transformers.AutoModelForCausalLM.from_config(
        transformers.AutoConfig.for_model("gpt2", n_embd=12, n_layer=1)
    )
    with pytest.raises(bl.BilevelError, match="its tokenizer is not known"):
        Mixture(network)


@pytest.mark.parametrize(
    "more", [FIT[2:4], pytest.param(("--model.network=bilevel_tasks.ByteTransformer",), marks=pytest.mark.slow)]
)
def test_a_dry_run_writes_nothing_and_foretells_the_checkpoints_size(more, cli):
    fit = *FIT[:2], *more, *FIT[4:], into("run"), *["--model.lora.rank=256"] * (len(more) > 1)
    foretold = float(re.search(r"A checkpoint: ([\d.]+) MB", cli(*fit, "--dry_run").output)[1])
    assert not Path("run").exists()
    cli(*fit)
    assert Path("run/last.ckpt").stat().st_size / 1e6 == pytest.approx(foretold, rel=0.1)
