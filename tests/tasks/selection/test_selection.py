import copy
import csv
import json
import math
import signal
from pathlib import Path

import lightning
import pytest
import torch
import transformers
from benchmarks.common import bundled
from PIL import Image
from support.commands import finish, launch, results, start
from support.files import write_texts
from support.pretrained import TOPICS, topic_texts, write_model, write_table
from support.problems import trainer

import bilevel_lightning as bl
from bilevel_lightning.engine.state import folder_store
from bilevel_tasks import Lora, Selection, SelectionData
from bilevel_tasks.pretrained.masks import keep_masks_unread
from bilevel_tasks.selection.choice import best_rows
from bilevel_tasks.selection.networks import network_for
from bilevel_tasks.selection.rows import Row, Turn

FIT = "fit", "--config=scores", "--trainer.accelerator=cpu", "--model.solver.batch=8", "--model.solver.lower_steps=9"
WRONG = range(6)


def write_lines(path, records):
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


@pytest.fixture
def labelled(tiny_models):
    """The first rows have wrong labels."""
    rows, labels = topic_texts(8), list(TOPICS)
    rows = [
        (text, labels[(labels.index(label) + (row in WRONG)) % 3], f"={row}") for row, (text, label) in enumerate(rows)
    ]
    rows[-1] = (f"=1+1 $^$\n{rows[-1][0]}", *rows[-1][1:])
    write_table("pool.csv", rows, ("text", "label", "id"), delimiter=";")
    write_table("target.csv", topic_texts(10, seed=1))
    files = "--data.train=pool.csv", "--data.target=target.csv", f"--model.pretrained={tiny_models['text']}"
    return *FIT, *files, "--model.solver.lower_lr=0.03"


def scores(folder):
    with Path(folder, "scores.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    return torch.tensor([float(row["score"]) for row in rows]), [row["text"] for row in rows]


@pytest.mark.draws
def test_wrong_labels_score_as_harmful_and_the_best_rows_keep_their_format(labelled, cli):
    cli(*labelled, "--model.keep=0.5", "--model.stratify=false")
    found, texts = scores("runs/scores")
    assert found[WRONG].mean() > 0 > found[len(WRONG) :].mean()
    assert texts[-1].startswith("'=1+1")
    with Path("runs/scores/selected.csv").open(newline="") as file:
        header, *rows = csv.reader(file, delimiter=";")
    assert (header, [row[2] for row in rows]) == (
        ["text", "label", "id"],
        [f"={row}" for row in sorted(found.argsort()[:12].tolist())],
    )
    shown = json.loads(Path("runs/scores/highlights.json").read_text())
    assert shown["The most harmful rows"][0]["row"] == found.argmax()
    assert Image.open("runs/scores/report.png").height > 200 * 2.7 * 4
    assert not Path("runs/scores/states").exists()


def test_a_pool_that_training_does_not_cover_is_refused_before_it_is_encoded(
    labelled, refused, tiny_models, monkeypatch
):
    monkeypatch.delattr("bilevel_tasks.selection.networks.TextClassifier.encode")
    message = refused(*labelled, "--model.solver.lower_steps=2")
    assert "has 24 rows, and training draws only 16" in message and "`--config selection`" in message
    assert "lower_steps 3` or `--trainer.max_steps 2`" in message
    solver = bl.Unrolled(1.0, lower_steps=2, mirror=bl.Euclidean(), batch=4, restart=True)
    with pytest.raises(bl.BilevelError, match="has 24 rows, and training draws only 16"):
        trainer(2).fit(Selection(tiny_models["text"], solver), SelectionData("pool.csv", "target.csv"))


@pytest.mark.slow
@pytest.mark.parametrize("more", ["max_steps", "accumulate_grad_batches"])
def test_a_pool_that_is_just_covered_has_a_score_for_every_row(more, labelled, cli):
    cli(*labelled, "--model.solver.batch=4", "--model.solver.lower_steps=3", f"--trainer.{more}=2")
    assert scores("runs/scores")[0].abs().gt(0).all()


def test_unused_columns_are_named(labelled, cli):
    assert "These columns of pool.csv are not used: 'id'." in cli("prepare", *labelled[1:]).output


def test_each_label_keeps_the_same_share_of_its_rows(labelled, cli):
    cli(*labelled, "--model.keep=0.25")
    (found, _), tables = scores("runs/scores"), []
    for name in ("pool.csv", "runs/scores/selected.csv"):
        with Path(name).open(newline="") as file:
            tables.append(list(csv.DictReader(file, delimiter=";")))
    for label in TOPICS:
        given, kept = ([int(row["id"][1:]) for row in table if row["label"] == label] for table in tables)
        assert abs(len(kept) - len(given) / 4) < 1
        assert set(kept) == set(sorted(given, key=found.__getitem__)[: len(kept)])


def test_a_label_whose_rows_all_score_as_harmful_is_not_left_out():
    answers = [*"aaaa", *"bbbb", "rare", "rare", "other", "other", "b"]
    found = [-9, -8, -7, -6, 4, 3, 2, 1, -10, 20, -11, 0, math.nan]
    assert sorted(best_rows(found, 6, answers, {"a", "b", "rare"})) == [0, 1, 6, 7, 8, 10]
    assert sorted(best_rows(found, 6, answers, set())) == [0, 1, 2, 3, 8, 10]
    assert sorted(best_rows(found, 13, answers, {"a", "b"})) == [*range(12)]


@pytest.mark.slow
def test_wandb_gets_the_same_rows_as_tables(labelled):
    launch([*labelled, "--config=wandb", "--trainer.default_root_dir=run"])
    for title, rows in json.loads(Path("run/highlights.json").read_text()).items():
        (file,) = Path("run/wandb").glob(f"offline-run-*/files/media/table/tables/{title}_*.json")
        assert json.loads(file.read_text()) == {"columns": [*rows[0]], "data": [[*row.values()] for row in rows]}


@pytest.mark.extended
@pytest.mark.parametrize("workers", [1, 2])
def test_a_run_that_is_killed_in_the_backward_sweep_goes_on_from_its_states(workers, labelled):
    fit = *labelled, f"--trainer.devices={workers}"
    launch([*fit, "--trainer.default_root_dir=whole"])
    killer = "--trainer.callbacks+=support.problems.KillsInTheSweep"
    assert finish(start([*fit, "--trainer.default_root_dir=run", killer])).status == -signal.SIGKILL
    assert "goes on from the states" in launch([*fit, "--trainer.default_root_dir=run"]).output
    assert torch.equal(scores("run")[0], scores("whole")[0])
    assert results("run")["progress/hessian_products"] == 1 + 3, "only the first stretch was left"


@pytest.mark.parametrize("kind", ["gpt2", "llama", "t5"])
def test_a_rows_loss_is_the_librarys_own_on_its_answer_whatever_the_padding(kind):
    write_texts(Path("text"))
    write_model("model", kind)
    tokenizer = transformers.AutoTokenizer.from_pretrained("model")
    if kind == "llama":
        tokenizer.chat_template = (
            "{% for m in messages %}{{ m.role[0] }}:{{ m.content }}<e>{% endfor %}{{ 'a:' if add_generation_prompt }}"
        )
        tokenizer.save_pretrained("model")
    network, pairs = network_for("model", None, Lora()), [("ab", "cde f"), ("a longer one", "g")]
    reference = copy.deepcopy(network.model)
    keep_masks_unread(network)
    rows = [network.encode(Row([Turn("user", prompt), Turn("assistant", answer)]), 32, {}) for prompt, answer in pairs]
    for found, (prompt, answer) in zip(network([network.collate(rows)]), pairs, strict=True):
        before = tokenizer.encode({"gpt2": f"<e>{prompt}\n", "llama": f"u:{prompt}<e>a:", "t5": prompt}[kind])
        after = tokenizer.encode(answer if kind == "t5" else f"{answer}<e>")
        inputs, labels = (before, after) if kind == "t5" else (before + after, [-100] * len(before) + after)
        torch.testing.assert_close(
            found, reference(input_ids=torch.tensor([inputs]), labels=torch.tensor([labels])).loss
        )


@pytest.mark.slow
def test_a_language_models_scores_are_those_of_score(cli):
    write_texts(Path("text"))
    chats = [
        {"messages": [{"role": "user", "content": text}, {"role": "assistant", "content": label}], "n": 1}
        for text, label in topic_texts(3)
    ]
    files = write_lines("pool.jsonl", chats), write_lines("target.jsonl", [{"prompt": "rain", "answer": "weather"}])
    short = (
        "--model.solver.batch=2",
        "--model.solver.lower_steps=5",
        f"--model.pretrained={write_model('model', 'gpt2')}",
    )
    cli(*FIT, *short, f"--data.train={files[0]}", f"--data.target={files[1]}")
    found, _ = scores("runs/scores")
    assert all(json.loads(line) in chats for line in Path("runs/scores/selected.jsonl").read_text().splitlines())
    lightning.seed_everything(0)
    solver = bl.load_model(bl.read_checkpoint("runs/scores/best.ckpt")).solver
    lightning.seed_everything(0)
    torch.testing.assert_close(bl.score(Selection("model", solver), SelectionData(*files)), found)


def test_bad_input_is_refused_early(labelled, refused, monkeypatch):
    Path("empty.csv").write_text("text,label\n")
    assert "empty.csv is empty. Give `data.target`" in refused(*labelled, "--data.target=empty.csv")
    write_lines("open.jsonl", [{"prompt": "a", "answer": "b"}, {"prompt": "a", "answer": None}])
    assert "Line 2 of open.jsonl has no answer" in refused(*labelled, "--data.train=open.jsonl")
    write_lines("open.jsonl", [{"prompt": "a", "answer": "b"}])
    assert "an encoder, which writes no answers" in refused(*labelled, "--data.train=open.jsonl")
    full = folder_store.shutil.disk_usage(".")._replace(free=10)
    monkeypatch.setattr(folder_store.shutil, "disk_usage", lambda _: full)
    assert "0 MB are free. Make room there, or give the solver `on_disk=False`" in refused(*labelled)


@pytest.mark.extended
def test_sharding_is_refused(labelled):
    assert "train adapters without sharding" in finish(start([*labelled, "--config=sharded"])).output


def test_rows_of_unlike_length_share_no_pass_and_keep_their_own_losses(tiny_models):
    rows = [
        (" ".join([text] * (9 if place in (1, 4) else 1)), label) for place, (text, label) in enumerate(topic_texts(3))
    ]
    path = str(write_table("rows.csv", rows))
    model, data = Selection(tiny_models["text"]), SelectionData(path, path)
    data.prepare_for(model)
    data.setup("fit")
    model.lower.head.data = torch.randn(len(data.classes), model.lower.head.shape[1])
    samples = list(enumerate(map(data._encoded, data.parts["train"].rows)))
    batch = data._collate_rows(samples)
    alone = torch.cat([model.row_losses(data._collate_rows([sample])) for sample in samples])
    assert len(batch["groups"]) > 1
    torch.testing.assert_close(model.row_losses(batch), alone, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("kind", ["gpt2", "llama", "t5"])
def test_adapters_can_be_kept_to_the_last_blocks(kind):
    write_texts(Path("text"))
    write_model("model", kind)
    every, last = (
        {name for name, weight in network_for("model", None, lora).named_parameters() if weight.requires_grad}
        for lora in (Lora(), Lora(blocks=1))
    )
    block = {"gpt2": ".h.1.", "llama": ".layers.1.", "t5": ".decoder.block.1."}[kind]
    assert set() < last == {name for name in every if block in name} < every
    with pytest.raises(bl.BilevelError, match="leaves no layer"):
        network_for("model", None, Lora(targets=["lm_head"], blocks=1))


def test_the_defaults_are_the_configs(labelled):
    """The model has two blocks in its encoder, and two in its decoder. Setting a rank leaves the config's `blocks`."""
    files = {"data.train": "pool.csv", "data.target": "target.csv"}
    folder = str(write_model("model", "t5", text="pool.csv"))
    models = Selection(folder), bundled("scores", 0, files | {"model.pretrained": folder, "model.lora.rank": 4})[0]
    assert models[0].solver == models[1].solver
    for model in models:
        trained = " ".join(name for name, weight in model.lower.named_parameters() if weight.requires_grad)
        assert ".decoder.block.0." in trained and ".decoder.block.1." in trained and ".encoder." not in trained


@pytest.mark.parametrize("kind", ["gpt2", "t5", "encoder"])
def test_the_frozen_blocks_run_once_for_each_batch_and_change_no_score(kind, tiny_models, monkeypatch):
    table = write_table("rows.csv", topic_texts(4))
    name = tiny_models["text"] if kind == "encoder" else write_model("model", kind, text="rows.csv")

    def scored():
        torch.manual_seed(0)
        solver = bl.Unrolled(1.0, lower_lr=0.01, lower_steps=3, mirror=bl.Euclidean(), batch=4, restart=True)
        model, calls = Selection(name, solver, Lora(blocks=1)), []
        first = next(iter(bl.repeated_blocks(model.lower).values()))
        next(first.children()).register_forward_hook(lambda *_: calls.append(1))
        trainer(1, limit_val_batches=0).fit(model, SelectionData(table, table, length=16))
        return model.scores, len(calls)

    found, calls = scored()
    monkeypatch.setattr("bilevel_tasks.selection.trunk_cache._MAX_BYTES", 0)
    wanted, all_calls = scored()
    assert torch.equal(found, wanted) and (kind == "t5" or calls < 0.7 * all_calls)


@pytest.mark.slow
def test_a_pool_that_is_sorted_while_it_is_scored_is_noticed(tiny_models):
    rows = topic_texts(4)

    class Sorts(lightning.Callback):
        def on_train_start(self, *_):
            write_table("pool.csv", sorted(rows))

    model = Selection(
        tiny_models["text"], bl.Unrolled(1.0, lower_steps=1, mirror=bl.Euclidean(), batch=12, restart=True)
    )
    data = SelectionData(write_table("pool.csv", rows), write_table("target.csv", topic_texts(2, seed=1)))
    fit = lightning.Trainer(max_steps=1, default_root_dir="run", enable_checkpointing=False, callbacks=[Sorts()])
    with pytest.raises(bl.BilevelError, match=r"pool\.csv has changed"):
        bl.Run().fit(fit, model, data)
    assert not Path("run/selected.csv").exists()
