"""Tiny models in Hugging Face's formats."""

import csv
import math
import random
from pathlib import Path

import pytest
import torch
import torch.nn.functional as F
import transformers
from tokenizers import Tokenizer, models, pre_tokenizers, trainers

from bilevel_tasks.labelling.head import LabelledFeatures

from .commands import results


def write_model(folder, kind="llama", dtype=torch.float32, text="text/train/near.txt"):
    tokenizer = Tokenizer(models.BPE())
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    alphabet = pre_tokenizers.ByteLevel.alphabet()
    learner = trainers.BpeTrainer(
        vocab_size=301, initial_alphabet=alphabet, special_tokens=["<e>"], show_progress=False
    )
    tokenizer.train([text], learner)
    transformers.PreTrainedTokenizerFast(tokenizer_object=tokenizer, eos_token="<e>").save_pretrained(folder)
    if kind == "t5":
        sizes = {"d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 2, "num_heads": 2, "decoder_start_token_id": 0}
        transformers.T5ForConditionalGeneration(transformers.T5Config(vocab_size=301, **sizes)).save_pretrained(folder)
        return Path(folder)
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "max_position_embeddings": 32}
    sizes |= {
        "intermediate_size": 24,
        "num_key_value_heads": 2,
        "vocab_size": 301,
        "tie_word_embeddings": True,
        "bos_token_id": 0,
        "eos_token_id": 0,
    }
    config = transformers.AutoConfig.for_model(kind, **sizes)
    transformers.AutoModelForCausalLM.from_config(config).to(dtype).save_pretrained(folder)
    return Path(folder)


def bits_per_byte(scores, tokens):
    """Of the test text, from each window of 16 alone."""
    windows = [torch.tensor(tokens[first : first + 17]) for first in range(0, len(tokens) - 1, 16)]
    nats = sum(F.cross_entropy(scores(window[None, :-1])[0], window[1:], reduction="sum").item() for window in windows)
    return nats / math.log(2) / Path("text/test/catalan.txt").stat().st_size


def assert_exported(folder, tolerance=1e-5):
    """The saved model is the one that was tested, by its library's own loader."""
    saved = Path(folder, "model")
    if (saved / "adapter_config.json").exists():
        from peft import AutoPeftModelForCausalLM

        model = AutoPeftModelForCausalLM.from_pretrained(saved, dtype=torch.float32, use_kernels=False)
    else:
        model = transformers.AutoModelForCausalLM.from_pretrained(saved, use_kernels=False)
    tokens = transformers.AutoTokenizer.from_pretrained(saved).encode(Path("text/test/catalan.txt").read_text())
    wanted = bits_per_byte(lambda inputs: model(inputs).logits, [0, *tokens])
    assert results(folder)["test/bits_per_byte"] == pytest.approx(wanted, rel=tolerance)


TOPICS = {
    "weather_query": "rain sun cloud wind storm snow",
    "PlayMusic": "song album band guitar tune radio",
    "food order": "pizza soup bread salad cake rice",
}
WORDS = [
    *" ".join(TOPICS.values()).split(),
    *["please", "the", "some", "now", "weather", "query", "play", "music", "food", "order"],
]
WORDS += [f"w{number}" for number in range(60)]
SIZES = {"hidden_size": 16, "num_hidden_layers": 3, "num_attention_heads": 2}


def write_text_encoder(folder):
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *WORDS]
    transformers.BertTokenizer(vocab={token: index for index, token in enumerate(tokens)}).save_pretrained(folder)
    config = transformers.BertConfig(vocab_size=len(tokens), intermediate_size=16, max_position_embeddings=16, **SIZES)
    transformers.BertModel(config).save_pretrained(folder)
    return Path(folder)


def write_image_encoder(folder):
    transformers.Dinov2Model(transformers.Dinov2Config(image_size=16, patch_size=8, **SIZES)).save_pretrained(folder)
    sizes = {"size": {"shortest_edge": 20}, "crop_size": {"height": 16, "width": 16}}
    transformers.BitImageProcessor(**sizes).save_pretrained(folder)
    return Path(folder)


def write_timm_model(folder):
    import timm

    network = timm.create_model("test_resnet", pretrained_cfg_overlay={"input_size": (3, 32, 32)})
    timm.models._hub.save_for_hf(network, folder, safe_serialization=True)
    return Path(folder)


def topic_texts(count, seed=0, topics=TOPICS):
    """Pairs of a text and its label."""
    draw = random.Random(seed)
    return [
        (" ".join(draw.choices(words.split(), k=draw.randint(2, 5)) + draw.choices(WORDS[18:22], k=2)), label)
        for _ in range(count)
        for label, words in topics.items()
    ]


def write_table(path, rows, header=("text", "label"), **dialect):
    with Path(path).open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, **dialect).writerows([header, *rows])
    return Path(path)


def write_many_topics(path, count=15, per_class=6):
    topics = {f"topic {number}": " ".join(WORDS[28 + 4 * number :][:4]) for number in range(count)}
    return write_table(path, topic_texts(per_class, topics=topics))


def clouds(count, noise, seed):
    """Features of four classes, each around an axis of its own."""
    generator, targets = torch.Generator().manual_seed(seed), torch.arange(4).repeat(count)
    return LabelledFeatures(
        F.normalize(torch.eye(4, 40)[targets] + noise * torch.randn(len(targets), 40, generator=generator)), targets
    )
