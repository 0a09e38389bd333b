"""The rater of prompts with answers and of chats, under tiny untrained language models."""

import json
import random
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
import torch.nn.functional as F
import transformers
from scipy import stats
from sklearn.metrics import roc_auc_score
from support.files import write_texts
from support.pretrained import write_model

import bilevel_lightning as bl
import bilevel_tasks as tasks
from bilevel_tasks.selection.choice import priorities
from bilevel_tasks.selection.encoding import IGNORE_INDEX
from bilevel_tasks.selection.rating.answer_proxy import _RIVAL_VARIANCE, proxy_losses
from bilevel_tasks.selection.rating.answer_signals import USE_SIGNALS, raw_signals, sample_reference, target_reference
from bilevel_tasks.selection.rating.answers import AnswerRows
from bilevel_tasks.selection.rating.kind import FOLDS, Item, Tensors
from bilevel_tasks.selection.rows import Row, Turn

ROWS = [
    Row([Turn("user", "a b"), Turn("assistant", "c")]),
    Row([Turn("user", "one two"), Turn("assistant", "3 4 5 6")]),
    Row([Turn("user", "x"), Turn("assistant", "y"), Turn("user", "z"), Turn("assistant", "w 7")]),
    Row([Turn("user", "?"), Turn("assistant", "c")]),
]


def model_of(name):
    write_texts(Path("text"))
    folder = write_model("model", name.replace("gemma4", "llama"))
    if name == "gemma4":  # It has a tower for sound.
        sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
        text = {"num_key_value_heads": 2, "head_dim": 8, "global_head_dim": 8, "intermediate_size": 16}
        text |= {"vocab_size": 301, "vocab_size_per_layer_input": 301, "hidden_size_per_layer_input": 8}
        config = transformers.Gemma4Config(text_config=sizes | text, audio_config=sizes | {"output_proj_dims": 16})
        transformers.Gemma4ForConditionalGeneration(config).save_pretrained(folder)
    return str(folder)


def alone(network, inputs, targets):
    """Returns the scored tokens with their logits and last states, and the mean states of the prompt and the answer."""
    inputs, targets = torch.tensor([inputs]), torch.tensor([targets])
    scored, labels = targets[0] != IGNORE_INDEX, {"labels": targets} if network.with_encoder else {}
    output = network.model(input_ids=inputs, output_hidden_states=True, **labels)
    layers = output.decoder_hidden_states if network.with_encoder else output.hidden_states
    in_answer = torch.cat([torch.tensor([False]), scored[:-1]])
    prompt = output.encoder_hidden_states[1][0] if network.with_encoder else layers[1][0, ~in_answer]
    means = [F.layer_norm(part, part.shape[1:]).mean(0).nan_to_num() for part in (prompt, layers[1][0, in_answer])]
    return targets[0, scored], output.logits[0, scored], layers[-1][0, scored], means


@pytest.mark.slow
@pytest.mark.parametrize("name", ["llama", "bloom", "t5", "gemma4"])  # Llama packs its rows, and Bloom pads them.
def test_features_are_those_of_the_model_on_each_row_alone(name):
    kind = AnswerRows(model_of(name), None, 32)
    network, found = kind.network, kind.features([Item(row, "", "") for row in ROWS], None, lambda _: None)
    embeddings, start = network.model.get_output_embeddings().weight, network.tokenizer.start
    for index, row in enumerate(ROWS):
        tokens, logits, states, (prompt, answer) = alone(network, *network.encode(row, 32, {})[:2])
        losses = F.cross_entropy(logits, tokens, reduction="none")
        last = tokens.tolist()[
            2 if len(row.turns) > 2 and name != "t5" else 0 :
        ]  # The first answer is "y" and its end.
        bare = alone(network, [start] if name == "t5" else [start, *last[:-1]], last)[1]
        gain = F.cross_entropy(bare, torch.tensor(last), reduction="sum") - losses[-len(last) :].sum()
        rivals = logits[0].index_fill(0, tokens[0], -torch.inf).topk(32)
        wanted = {"prompt": prompt, "answer": answer, "loss": losses.mean(), "prompt_gain": gain}
        wanted |= {"states": states[[0, -1]], "margins": (-losses[[0, -1]]).exp().logit()}
        for key, value in wanted.items():
            own = found[key][index][[0, -1]] if key in ("states", "margins") else found[key][index]
            torch.testing.assert_close(own.float(), value, atol=3e-3, rtol=2e-3, msg=lambda text, key=key: key + text)
        direction = embeddings[tokens[0]] - rivals.values.softmax(0) @ embeddings[rivals.indices]
        torch.testing.assert_close(found["directions"][index, 0].float(), direction, atol=2e-3, rtol=2e-3)
        assert found["length"][index] == len(tokens)
        if len(tokens) <= 4:  # The proxy then sees every token.
            torch.testing.assert_close(found["shares"][index] @ F.softplus(-found["margins"][index]), losses.mean())


def test_features_in_bfloat16_are_near_those_in_float32(kind):
    items = [Item(row, "", "") for row in ROWS]
    exact, rounded = (kind.features(items, autocast, lambda _: None) for autocast in (None, torch.bfloat16))
    torch.testing.assert_close(rounded, exact, atol=0.1, rtol=0.05)
    assert not torch.equal(rounded["states"], exact["states"])


def test_the_proxy_is_a_softmax_over_gaussian_rivals(float64):
    rivals = _RIVAL_VARIANCE**0.5 * torch.randn(200_000, 3)
    states, own, adapters = torch.randn(5, 1, 2), torch.randn(5, 1, 3), torch.randn(2, 1, 3) / 3
    rows = {"states": states, "directions": own, "margins": torch.randn(5, 1), "shares": torch.ones(5, 1)}
    moves = states[:, 0] @ adapters[:, 0]
    right = rows["margins"] + np.log(len(rivals)) + (moves * own[:, 0]).sum(1, keepdim=True)
    wanted = -torch.cat([right, moves @ rivals.T], 1).log_softmax(1)[:, :1]
    torch.testing.assert_close(proxy_losses(adapters, rows), wanted, atol=0.01, rtol=0)


def clouds(prompts, answers, first_key=0):
    """Features of rows whose prompts and answers are of these kinds."""
    centres, count = torch.randn(2, 8, 64, generator=torch.Generator().manual_seed(0)), len(prompts)
    numbers = {"loss": (), "prompt_gain": (), "margins": (4,), "states": (4, 6), "directions": (4, 6)}
    return {name: torch.randn(count, *shape) for name, shape in numbers.items()} | {
        "prompt": centres[0, prompts] + torch.randn(count, 64),
        "answer": centres[1, answers] + torch.randn(count, 64),
        "length": torch.randint(2, 9, (count,)),
        "shares": torch.full((count, 4), 0.25),
        "key": first_key + torch.randperm(count),
        "fold": torch.arange(count) % FOLDS,
    }


def test_closeness_is_the_logarithm_of_a_rank():
    kinds = torch.arange(256) % 8
    sample, target = clouds(kinds, kinds), clouds([0], [0], 1000)
    reference = sample_reference(sample)
    reference |= target_reference(reference, target, torch.tensor([True]))
    states = torch.stack([torch.cat([sample[name], target[name]]) for name in ("prompt", "answer")])
    states = (states - states[:, :-1].mean(1, keepdim=True)) / states[:, :-1].std(1, keepdim=True)
    ranks = stats.rankdata(-F.cosine_similarity(states[:, :-1], states[:, -1:], dim=2).sum(0))
    found = (-raw_signals(reference, sample)[:, -len(USE_SIGNALS)]).exp().numpy()
    np.testing.assert_allclose(found[np.log2(ranks) % 1 == 0], ranks[np.log2(ranks) % 1 == 0], rtol=0.02)
    assert stats.spearmanr(found, ranks).statistic > 0.999


@pytest.fixture
def kind():
    return AnswerRows(model_of("llama"), None, 32)


def started(kind, sample, target):
    rows, x, _ = kind.start(sample, target)
    return kind.ratings(Tensors(x), kind.signals(sample)), kind.ratings(Tensors(x), rows)


def test_the_start_covers_a_rare_kind_of_the_target_and_passes_over_swaps_and_copies(kind):
    kinds = torch.cat([torch.zeros(250), torch.ones(50), torch.arange(500) % 6 + 2]).long()
    is_swapped = torch.arange(800) % 5 == 4
    sample = clouds(kinds, kinds.where(~is_swapped, (kinds + torch.randint(1, 8, (800,))) % 8))
    target = clouds(*[[0] * 20 + [1] * 20] * 2, 1000)
    for name in sample:  # A row that is very like the target has many copies.
        sample[name][:30] = target[name][0] + (name == "key") * 1000
    ratings, by_fold = started(kind, sample, target)
    chosen = priorities(*ratings[:3]) < 40
    assert min(kinds[chosen].bincount(minlength=2)[:2]) >= 10 and kinds[chosen].max() <= 1
    assert is_swapped[chosen].sum() <= 2 and not chosen[:30].any()
    for weights in (ratings.weights[:, None], by_fold.weights):
        torch.testing.assert_close(weights.mean(0), torch.ones(weights.shape[1]))


def test_a_folds_weights_have_not_seen_its_rows(kind):
    kinds = torch.arange(80) % 8
    sample, target = clouds(kinds, kinds), clouds(kinds[:16], kinds[:16], 1000)
    before = started(kind, sample, target)[1].scores
    target["prompt"][target["fold"] == 0] *= -1
    changes = (started(kind, sample, target)[1].scores - before).abs().amax(0)
    assert changes[0] < changes[1:].min() / 5  # Only the scaling of the signals is shared.


def write_rows(path, letters, count, *, as_chats, swaps=False):
    """A row's prompt and answer are spelt with one of these sets of letters. Every fifth answer may be of another."""
    draw, lines = random.Random(path), []
    for number in range(count):
        own, other = letters[number % len(letters)], letters[(number + draw.randint(1, 2)) % len(letters)]
        prompt, answer = ("".join(draw.choices(part, k=5)) for part in (own, own if number % 5 or not swaps else other))
        messages = [{"role": "user", "content": prompt}, {"role": "assistant", "content": answer}]
        lines.append(json.dumps({"messages": messages} if as_chats else {"prompt": prompt, "answer": answer}) + "\n")
    Path(path).write_text("".join(lines))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "as_chats"), [("llama", True), ("t5", False)])
def test_a_run_chooses_unswapped_rows_like_the_target_and_its_rater_is_stored(cli, name, as_chats):
    folder = model_of(name)
    if as_chats:
        tokenizer = transformers.AutoTokenizer.from_pretrained(folder)
        tokenizer.chat_template = (
            "{% for m in messages %}{{ m.role[0] }}:{{ m.content }}<e>{% endfor %}{{ 'a:' if add_generation_prompt }}"
        )
        tokenizer.save_pretrained(folder)
    write_rows("pool.jsonl", ["012", "XYZ", "+-*", "QJK"], 240, as_chats=as_chats, swaps=True)
    write_rows("target.jsonl", ["012"], 60, as_chats=as_chats)
    files = "--data.train=pool.jsonl", "--data.target=target.jsonl", f"--model.pretrained={folder}"
    cli("fit", "--config=selection", *files, "--data.sample=160", "--model.keep=0.1", "--trainer.max_steps=4")
    scores = pandas.read_csv("runs/selection/scores.csv")
    is_good = (scores.row % 4 == 0) & (scores.row % 5 != 0)
    assert roc_auc_score(is_good, -scores.score) > 0.95
    pool, kept = (Path(path).read_text().splitlines() for path in ("pool.jsonl", "runs/selection/selected.jsonl"))
    assert len(kept) == 24 and is_good[[pool.index(line) for line in kept]].mean() > 0.85
    np.testing.assert_allclose(tasks.Rater.load("runs/selection").rate("pool.jsonl").scores, scores.score, atol=0.05)
    assert not any(".model." in key for key in bl.read_checkpoint("runs/selection/best.ckpt")["state_dict"])


def test_an_encoder_is_refused_for_rows_with_answers(tiny_models):
    with pytest.raises(bl.BilevelError, match="writes no answers"):
        AnswerRows(tiny_models["text"], None, 32)
