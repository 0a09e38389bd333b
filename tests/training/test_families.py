"""One model of each family. They are tiny ones of the same classes, unless `BILEVEL_REAL_MODELS=1` is set."""

import math
import os

import peft
import pytest
import timm
import torch
import transformers
from support.problems import trainer
from support.references import flat_parameters, relative_error

import bilevel_lightning as bl

REAL = bool(os.environ.get("BILEVEL_REAL_MODELS"))
LAYERS = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}


def from_hub(name, kind, **sizes):
    if REAL:
        return transformers.AutoModel.from_pretrained(name).train()
    return transformers.AutoModel.from_config(transformers.AutoConfig.for_model(kind, **sizes))


def resnet():
    if REAL:
        return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0)
    return timm.models.ResNet(timm.models.resnet.BasicBlock, (1, 1, 1, 1), channels=(4, 4, 8, 8), num_classes=0)


def with_lora():
    network = from_hub("distilbert/distilgpt2", "gpt2", n_embd=16, n_layer=1, n_head=2, vocab_size=99, eos_token_id=0)
    return peft.get_peft_model(network, peft.LoraConfig(r=2, target_modules=["c_attn"], fan_in_fan_out=True))


def padded(count, length):
    return (torch.arange(length) < torch.randint(length // 2, length + 1, (count, 1))).long()


def texts(count):
    return {"input_ids": torch.randint(1, 99, (count, 6)), "attention_mask": padded(count, 6)}


SOUND = {"conv_dim": (8, 8), "conv_stride": (20, 16), "conv_kernel": (20, 16), "num_conv_pos_embedding_groups": 2}
FAMILIES = {
    "resnet": (resnet, lambda count: torch.randn(count, 3, 40, 40)),
    "dinov2": (
        lambda: from_hub("facebook/dinov2-small", "dinov2", **LAYERS),
        lambda count: torch.randn(count, 3, 28, 28),
    ),
    "minilm": (lambda: from_hub("sentence-transformers/all-MiniLM-L6-v2", "bert", vocab_size=99, **LAYERS), texts),
    "gpt2": (with_lora, texts),
    "t5": (
        lambda: from_hub(
            "google-t5/t5-small", "t5", d_model=16, d_ff=16, d_kv=8, num_layers=1, num_heads=2, vocab_size=99
        ),
        lambda count: texts(count) | {"decoder_input_ids": torch.zeros(count, 2, dtype=torch.long)},
    ),
    "wav2vec2": (
        lambda: from_hub("facebook/wav2vec2-base-960h", "wav2vec2", mask_time_prob=0.0, **LAYERS, **SOUND),
        lambda count: {"input_values": torch.randn(count, 3600), "attention_mask": padded(count, 3600)},
    ),
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "method", [bl.LogisticHead, pytest.param(lambda: bl.MAML(1, 0.01), marks=pytest.mark.slow, id="MAML")]
)
@pytest.mark.parametrize("family", FAMILIES)
def test_a_family_passes_check_and_trains(family, method, request):
    build, inputs = FAMILIES[family]
    labels, solver = torch.arange(2).repeat(2), bl.AdaVSPAG(upper_lr=1e-5, large_batch=1, period=1)
    model = bl.EpisodicModule(build(), method(), solver)
    data = bl.EpisodicData(*[lambda _: bl.Episode(inputs(4), labels, inputs(4), labels)] * 2, val_episodes=1)
    if REAL or request.node.get_closest_marker("slow"):
        report = bl.check(model, data, accelerator="cpu")
        assert REAL or "unknown" not in report  # some real ones compute in float32 inside, which blurs differences
    before = flat_parameters(model.backbone)
    trainer(3).fit(model, datamodule=data)
    assert 0 < relative_error(flat_parameters(model.backbone), before) < 0.01
    assert math.isfinite(model.run_record.results["val/upper_loss"])


@pytest.mark.parametrize("family", ["gpt2", "wav2vec2"])
def test_padding_does_not_enter_the_features(family):
    build, inputs = FAMILIES[family]
    network = build()
    if family == "gpt2":
        settings = peft.PromptTuningConfig(task_type="FEATURE_EXTRACTION", num_virtual_tokens=3)
        network = peft.get_peft_model(network.unload(), settings)
    batch = inputs(4)
    adapted = bl.EpisodicModule(network, bl.ProtoNet(normalize=False)).adapt(batch, torch.arange(2).repeat(2))
    hidden, lengths = adapted.backbone(**batch).last_hidden_state, batch["attention_mask"].sum(1)
    # The prompt adds three virtual tokens, and the convolutions turn samples into frames.
    lengths = lengths + 3 if family == "gpt2" else ((lengths - 20) // 20 + 1 - 16) // 16 + 1
    features = torch.stack([row[:length].mean(0) for row, length in zip(hidden, lengths, strict=True)])
    torch.testing.assert_close(adapted(batch), adapted.head(features))
