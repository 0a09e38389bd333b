"""Nothing that was computed with one model is used for another: caches, stored states, checkpoints and other nodes."""

import json
import logging
import shutil
import socket
from pathlib import Path

import pytest
import torch
import transformers
from safetensors.torch import load_file, save_file
from support.commands import assert_same_run, checkpoint, finish, start
from support.files import write_texts
from support.hub import NAME, Interrupt, Interrupted, serving
from support.pretrained import topic_texts, write_many_topics, write_model, write_table, write_text_encoder
from support.problems import mishap, trainer
from torch import nn

import bilevel_lightning as bl
from bilevel_tasks import Lora, Mixture, Pretrained, Selection, SelectionData, TextEpisodes
from bilevel_tasks.pretrained.causal_lm import PretrainedTokenizer

MIXTURE = "fit", "--config=mixture-pretrained", "--data.root=text", "--data.context=16", "--trainer.accelerator=cpu"
MIXTURE = *MIXTURE, "--model.solver.large_batch=3", "--model.solver.plain_batch=4", "--model.solver.lower_steps=2"
MIXTURE = *MIXTURE, "--trainer.max_steps=3"


@pytest.fixture
def hub(monkeypatch):
    with serving(monkeypatch) as running:
        yield running


def edit(path, **changes):
    Path(path).write_text(json.dumps(json.loads(Path(path).read_text()) | changes))


def reverse_the_words(folder):
    tokenizer = json.loads((path := Path(folder, "tokenizer.json")).read_text())
    words = tokenizer["model"]["vocab"]
    words |= {f"w{number}": words[f"w{59 - number}"] for number in range(60)}
    path.write_text(json.dumps(tokenizer))


FILE_CHANGES = {
    "pooling": lambda folder: edit(f"{folder}/1_Pooling/config.json", pooling_mode="cls"),
    "activation": lambda folder: edit(f"{folder}/config.json", layer_norm_eps=1.0),
    "vocabulary": reverse_the_words,
}
LIVE_CHANGES = {
    "pooling": lambda backbone: setattr(backbone.model[1], "pooling_mode", "cls"),
    "weights": lambda backbone: next(backbone.parameters()).data.mul_(0.1),
    "length": lambda backbone: setattr(backbone.model, "max_seq_length", 4),
}


@pytest.fixture
def sentences(tiny_models):
    Pretrained(tiny_models["text"]).save("sentences")
    write_many_topics("texts.csv")
    return "sentences"


def episodes(cache="cache", **settings):
    return TextEpisodes("texts.csv", ways=2, queries=2, cache_dir=cache, val_episodes=4, **settings)


def loss_of(backbone, data):
    return trainer().validate(bl.EpisodicModule(backbone), data, verbose=False)[0]["val/upper_loss"]


@pytest.mark.parametrize("change", FILE_CHANGES)
def test_a_change_in_a_models_folder_renews_the_cache_and_is_refused_by_a_checkpoint(change, sentences):
    before = loss_of(first := Pretrained(sentences, train="none"), episodes())
    FILE_CHANGES[change](sentences)
    second = Pretrained(sentences, train="none")
    wanted = loss_of(second, episodes(trunk_gigabytes=0))
    assert loss_of(second, episodes()) == pytest.approx(wanted, abs=1e-6) != before
    with pytest.raises(bl.BilevelError, match=r"the settings .* of that base have changed.*Restore that folder"):
        second.load_state_dict(first.state_dict())


@pytest.mark.parametrize("change", LIVE_CHANGES)
def test_a_change_in_a_loaded_model_renews_even_an_open_cache(change, sentences):
    backbone, data = Pretrained(sentences, train="none"), episodes()
    before = loss_of(backbone, data)
    LIVE_CHANGES[change](backbone)
    assert loss_of(backbone, data) == pytest.approx(loss_of(backbone, episodes(trunk_gigabytes=0)), abs=1e-6) != before


def test_the_same_model_finds_its_cache_whatever_its_trained_weights_and_the_layout_of_its_config(sentences):
    loss_of(first := Pretrained(sentences), episodes())
    edit("sentences/config.json", transformers_version="1.0")
    (second := Pretrained(sentences)).load_state_dict(first.state_dict())
    next(weight for weight in second.parameters() if weight.requires_grad).data.add_(1)
    loss_of(second, episodes())
    assert len([*Path("cache").glob("*.trunk")]) == 1


def test_other_batch_statistics_make_another_model(tiny_models):
    first = Pretrained(folder := shutil.copytree(tiny_models["timm"], "model"))
    weights, before = load_file("model/model.safetensors"), bl.fingerprint(first)
    name = next(name for name in weights if name.endswith("running_mean"))
    Path("model/model.safetensors").unlink()
    save_file(weights | {name: weights[name] + 1}, "model/model.safetensors")
    second = Pretrained(folder)
    assert bl.fingerprint(second) != before
    with pytest.raises(bl.BilevelError, match="of that base have changed"):
        second.load_state_dict(first.state_dict())


def test_a_fingerprint_follows_what_is_frozen_and_not_what_trains():
    network = nn.Sequential(nn.Linear(2, 2).requires_grad_(False), nn.BatchNorm1d(2), nn.Linear(2, 2))
    seen = {bl.fingerprint(network)}
    network[2].weight.data.add_(1)
    assert {bl.fingerprint(network.eval().double())} == seen
    for tensor in (network[0].bias, network[1].running_var):
        tensor.data.add_(1)
        seen.add(bl.fingerprint(network))
    assert len(seen) == 3


def test_tokenizers_in_python_that_differ_in_their_merges_have_their_own_token_caches():
    Path("vocab.txt").write_text("a 1\nb 1\nab 1\na@@ 1\n")
    tokenizers = []
    for merges in ("a b</w> 1\n", "b a</w> 1\n", "a b</w> 1\n"):
        Path("bpe.codes").write_text(merges)
        tokenizers.append(PretrainedTokenizer(transformers.BertweetTokenizer("vocab.txt", "bpe.codes")))
    assert tokenizers[0].encode("ab").tolist() != tokenizers[1].encode("ab").tolist()
    assert tokenizers[2].identity == tokenizers[0].identity != tokenizers[1].identity


def scores(folder, pretrained="encoder", *callbacks, change=None):
    torch.manual_seed(0)
    solver = bl.Unrolled(1.0, 0.03, lower_steps=9, mirror=bl.Euclidean(), batch=4, restart=True, on_disk=True)
    model = Selection(pretrained, solver, Lora(blocks=1))
    if change is not None:
        change(model.lower.encoder)
    data = SelectionData("pool.csv", "pool.csv")
    bl.Run().fit(trainer(default_root_dir=folder, callbacks=[*callbacks]), model, data)
    return model.scores


@pytest.mark.slow
@pytest.mark.parametrize("change", ["none", "folder", "pooling", "weights"])
def test_stored_states_serve_only_the_model_that_made_them(change, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("lightning.pytorch"), "propagate", True)
    monkeypatch.setattr(logging.getLogger("lightning"), "propagate", True)
    monkeypatch.setattr("bilevel_lightning.runs.report.draw_report", lambda *arguments: None)
    write_text_encoder("encoder"), write_table("pool.csv", topic_texts(4))
    with pytest.raises(Interrupted):
        scores("run", "encoder", Interrupt())
    if change == "folder":
        torch.manual_seed(1)
        write_text_encoder("encoder")
    found, wanted = (scores(folder, change=LIVE_CHANGES.get(change)) for folder in ("run", "fresh"))
    torch.testing.assert_close(found, wanted, rtol=0, atol=0)
    assert ("goes on from the states" in caplog.text) == (change == "none")


def test_rows_are_encoded_again_for_another_model():
    write_texts(Path("text"))
    data = SelectionData(*[write_table("rows.csv", [("the sky", "is blue")], ("prompt", "answer"))] * 2)
    for kind in ("gpt2", "t5"):
        data.prepare_for(Selection(write_model(kind, kind)))
        data.setup("fit")
    _, row = data._source("lower").dataset[0]
    assert row == data._network.encode(data.parts["train"].rows[0], 512, {})


def language_model(seed):
    torch.manual_seed(seed)
    return write_model(f"model-{seed}", "gpt2")


def as_before_origins(path):
    """Leaves a checkpoint only the record of its base model that the first releases wrote."""
    content = torch.load(path)
    del content["bilevel_lightning"]["origins"]
    base = json.loads(bytes(content["state_dict"]["_base"].tolist()))
    base = json.dumps({key: base[key] for key in ("name", "revision", "checksum")})
    content["state_dict"]["_base"] = torch.tensor([*base.encode()], dtype=torch.uint8)
    torch.save(content, path)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["adapters", "all weights", "earlier release"])
def test_a_run_keeps_its_commit_when_the_branch_moves(kind, hub, cli):
    write_texts(Path("text"))
    first = hub.publish(language_model(0))
    fit = *MIXTURE[:2], *["--config=lora"] * (kind != "all weights"), *MIXTURE[2:], f"--model.pretrained={NAME}"
    cli(*fit, "--trainer.default_root_dir=whole")
    fit = *fit, "--trainer.default_root_dir=run"
    cli(*fit, mishap(1, "SIGTERM"), ok=False)
    if kind == "earlier release":
        as_before_origins("run/last.ckpt")
    edit(language_model(1) / "config.json", activation_function="relu")
    second = hub.publish("model-1")
    assert Mixture(pretrained=NAME).origin().commit == second
    cli(*fit)
    assert_same_run("whole", "run")
    assert checkpoint("run")["bilevel_lightning"]["origins"][""]["commit"] == first
    assert bl.load_model(checkpoint("run")).origin().commit == first
    cli("test", "--ckpt_path=run/best.ckpt")
    cli(*fit, f"--model.revision={first}")
    assert "holds another experiment" in cli(*fit, f"--model.revision={second}", ok=False).output


@pytest.mark.slow
def test_a_run_without_a_checkpoint_keeps_the_commit_of_its_stored_states(hub, cli):
    first = hub.publish(write_text_encoder("first"))
    fit = "fit", "--config=scores", f"--model.pretrained={NAME}", "--trainer.accelerator=cpu"
    fit = *fit, "--data.train=pool.csv", "--data.target=pool.csv", "--model.solver.lower_steps=9"
    write_table("pool.csv", topic_texts(6))
    with pytest.raises(Interrupted):
        cli(*fit, "--trainer.callbacks+=support.hub.Interrupt")
    assert not [*Path("runs").rglob("*.ckpt")]
    hub.publish(write_text_encoder("second"))
    cli(*fit)
    assert checkpoint("runs/scores")["bilevel_lightning"]["origins"]["lower.encoder"]["commit"] == first


@pytest.mark.slow
def test_a_commit_that_is_gone_is_replaced_only_by_one_with_the_same_files(hub, cli, refused):
    write_texts(Path("text"))
    first = hub.publish(language_model(0))
    fit = *MIXTURE[:2], "--config=lora", *MIXTURE[2:], f"--model.pretrained={NAME}"
    cli(*fit, mishap(1, "SIGTERM"), ok=False)
    hub.publish(language_model(1))
    hub.commits[first] = None
    shutil.rmtree(f"hub-cache/models--someone--tiny/snapshots/{first}")
    assert f"Give `revision: {first}`" in refused(*fit)
    hub.publish("model-0")
    cli(*fit)


@pytest.mark.extended
@pytest.mark.parametrize("source", ["hub", "folder"])
def test_nodes_with_different_copies_of_a_model_do_not_train(source, hub):
    write_texts(Path("text"))
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1]), "GLOO_SOCKET_IFNAME": "lo"}
    nodes = []
    for node in range(2):
        name, entry = language_model(node), Path(f"cache-{node}/models--someone--tiny")
        if source == "hub":
            shutil.copytree(name, entry / "snapshots" / (str(node) * 40))
        fit = *MIXTURE[:2], "--config=lora", "--config=sharded", *MIXTURE[2:], "--trainer.devices=1"
        fit = *fit, "--trainer.num_nodes=2", f"--model.pretrained={NAME if source == 'hub' else name}"
        cache = {"HF_HUB_CACHE": str(entry.parent.absolute()), "HF_HUB_OFFLINE": "1"}
        nodes.append(start(fit, NODE_RANK=str(node), **address, **cache))
    ends = [finish(node) for node in nodes]
    words = f"Give `revision: {'0' * 40}`" if source == "hub" else "have read different weights"
    assert all(end.status for end in ends) and words in ends[0].output
    assert "Traceback" not in ends[0].output + ends[1].output
