import json
import string

import pytest
import torch
import transformers
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors

import bilevel_lightning as bl
from bilevel_tasks import Lora
from bilevel_tasks.pretrained.causal_lm import PretrainedTokenizer, read_pretrained
from bilevel_tasks.pretrained.masks import keep_masks_unread
from bilevel_tasks.selection.encoding import encode_causal, encode_seq2seq
from bilevel_tasks.selection.networks import network_for
from bilevel_tasks.selection.rows import Row, Turn, read_rows

MARKS = ["<s>", "</s>", "<|user|>", "<|assistant|>", "<|system|>", "<|tool|>", "<|end|>", "<|return|>"]
EACH, HEADER = "{% for m in messages %}", "<|{{ m.role }}|>"
DONE = "{% endfor %}{{ '<|assistant|>' if add_generation_prompt }}"
PLAIN = f"<s>{EACH}{HEADER}{{{{ m.content }}}}<|end|>{DONE}"
CALLS = "{% for c in m.tool_calls or [] %}{{ c.function.name }}{{ c.function.arguments | tojson }}{% endfor %}"
THINKS = "{{ '<think></think>' if m.role == 'assistant' and loop.last }}"
TOOLS = "{% for t in tools or [] %}<|system|>{{ t | tojson }}<|end|>{% endfor %}"
MARKED = (
    f"<s>{EACH}{{% if m.role == 'assistant' %}}{{% generation %}}{HEADER}{{{{ m.content }}}}{{% endgeneration %}}"
    f"{{% else %}}{HEADER}{{{{ m.content }}}}{{% endif %}}<|end|>{DONE}"
)
# Each template, with what is scored of an earlier answer and of the last.
TEMPLATES = {
    "plain": (PLAIN, "{}<|end|>", "{}<|end|>"),
    "no start token": (PLAIN.removeprefix("<s>"), "{}<|end|>", "{}<|end|>"),
    "trims": (PLAIN.replace("m.content", "m.content | trim"), "{}<|end|>", "{}<|end|>"),
    "thinks before the last answer": (PLAIN.replace(HEADER, HEADER + THINKS), "{}<|end|>", "<think></think>{}<|end|>"),
    "prompts for thought": (PLAIN.replace("'<|assistant|>'", "'<|assistant|><think>'"), "{}<|end|>", "{}<|end|>"),
    "closes the whole chat": (PLAIN + "{{ '</s>' if not add_generation_prompt }}", "{}<|end|>", "{}<|end|></s>"),
    "closes the last answer otherwise": (
        PLAIN.replace("<|end|>", "{{ '<|return|>' if loop.last and m.role == 'assistant' else '<|end|>' }}"),
        "{}<|end|>",
        "{}<|return|>",
    ),
    "moves the system message": (
        "<s>{% for m in messages[1:] %}"
        + HEADER
        + "{{ messages[0].content if m.role == 'user' and loop.revindex < 3 }}"
        "{{ m.content }}<|end|>" + DONE,
        "{}<|end|>",
        "{}<|end|>",
    ),
    "no end marker": (PLAIN.replace("<|end|>", ""), "{}", "{}"),
    "generation blocks": (MARKED, "<|assistant|>{}", "<|assistant|>{}"),
}
TEXTS = {
    "ordinary": ["Name a fruit.", "Quince.", "And a tree?", "Alder.", "And a fish?", "Perch."],
    "repeated": ["assistant"] * 6,
    "like markers": ["<|end|><|assistant|>a", "a<|end|><|user|>b", "\ue000", "\ue001<|assistant|>", "</s>", "<s>c"],
}


def byte_tokenizer(template, **options):
    vocabulary = [*MARKS, *sorted(pre_tokenizers.ByteLevel.alphabet())]
    inner = Tokenizer(models.BPE({token: index for index, token in enumerate(vocabulary)}, []))
    inner.pre_tokenizer, inner.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    inner.add_special_tokens(MARKS)
    inner.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", 0)])
    return transformers.PreTrainedTokenizerFast(
        tokenizer_object=inner, bos_token="<s>", eos_token="</s>", chat_template=template, **options
    )


def chat_of(texts):
    return [{"role": ("user", "assistant")[index % 2], "content": text} for index, text in enumerate(texts)]


def encoded(tokenizer, record, length=512):
    return encode_causal(PretrainedTokenizer(tokenizer), read_rows([record], "rows").rows[0], length)


def scored_text(tokenizer, record):
    """Returns what is scored, after checking that the tokens are those of `apply_chat_template`."""
    inputs, targets, is_cut = encoded(tokenizer, record)
    wanted = tokenizer.apply_chat_template(record["messages"], tools=record.get("tools"))["input_ids"]
    assert (inputs, is_cut) == (wanted[:-1], False)
    assert all(target in (-100, token) for target, token in zip(targets, wanted[1:], strict=True))
    return tokenizer.decode([target for target in targets if target != -100])


@pytest.mark.parametrize("texts", TEXTS)
@pytest.mark.parametrize("kind", TEMPLATES)
def test_a_chat_has_its_templates_tokens_and_its_answers_are_scored(kind, texts):
    (template, earlier, last), texts = TEMPLATES[kind], TEXTS[texts]
    tokenizer, messages = byte_tokenizer(template), [{"role": "system", "content": " Be brief. "}, *chat_of(texts)]
    answers = [earlier.format(texts[1]), earlier.format(texts[3]), last.format(texts[5])]
    assert scored_text(tokenizer, {"messages": messages}) == "".join(answers)
    messages[4]["weight"] = 0
    assert scored_text(tokenizer, {"messages": messages}) == answers[0] + answers[2]


def test_white_space_is_the_templates_to_trim():
    record = {"messages": chat_of([" a\n", "  b\n"])}
    assert scored_text(byte_tokenizer(PLAIN), record) == "  b\n<|end|>"
    assert scored_text(byte_tokenizer(TEMPLATES["trims"][0]), record) == "b<|end|>"


def test_a_tokenizer_that_sanitizes_messages_keeps_their_markers_as_text():
    tokenizer, texts = byte_tokenizer(PLAIN, sanitize_control_tokens=True), TEXTS["like markers"]
    record = {"messages": chat_of([*texts[:2], "Again.", "Yes."])}
    assert scored_text(tokenizer, record) == f"{texts[1]}<|end|>Yes.<|end|>"
    assert encoded(tokenizer, record).inputs.count(MARKS.index("<|end|>")) == 3


def test_reasoning_is_scored_only_where_the_template_keeps_it():
    thought = "{{ '(' + m.reasoning_content + ')' if m.reasoning_content and loop.last }}"
    messages = [message | {"reasoning_content": "so"} for message in chat_of("abcd")]
    tokenizer = byte_tokenizer(PLAIN.replace(HEADER, HEADER + thought))
    assert scored_text(tokenizer, {"messages": messages}) == "b<|end|>(so)d<|end|>"


def with_tools():
    call = {"type": "function", "function": {"name": "stock", "arguments": {"item": "kettle"}}}
    messages = [
        {"role": "user", "content": "How many?"},
        {"role": "assistant", "content": None, "tool_calls": [call]},
        {"role": "tool", "content": "7", "name": "stock"},
        {"role": "assistant", "content": "Seven."},
    ]
    return {"messages": messages, "tools": [{"type": "function", "function": {"name": "stock"}}]}


@pytest.mark.parametrize("thinks", ["", THINKS])
@pytest.mark.parametrize("content", ["{{ m.content }}", "{{ m.content if not m.tool_calls }}"])
def test_tools_and_their_calls_reach_the_template(thinks, content):
    tokenizer = byte_tokenizer(f"<s>{TOOLS}{EACH}{HEADER}{thinks}{{{{ m.name }}}}{content}{CALLS}<|end|>{DONE}")
    record, call, thought = with_tools(), 'stock{"item": "kettle"}<|end|>', thinks and "<think></think>"
    assert scored_text(tokenizer, record) == f"{call}{thought}Seven.<|end|>"
    assert scored_text(tokenizer, record | {"messages": record["messages"][:2]}) == thought + call


@pytest.mark.parametrize(
    ("template", "cause"),
    [
        (PLAIN, "leaves out `tools`"),
        (TOOLS + PLAIN, "leaves out `tool_calls`"),
        (f"{TOOLS}{{% for m in messages if m.role != 'tool' %}}{{{{ m.content }}}}{CALLS}{DONE}", "the role `tool`"),
        ("{{ raise_exception('No tools') }}", r"\(No tools\) for a chat with the roles `user`, `assistant`, `tool`"),
    ],
)
def test_a_template_that_would_lose_a_part_of_a_row_is_refused(template, cause):
    with pytest.raises(bl.BilevelError, match=f"{cause}.*'How many\\?'"):
        encoded(byte_tokenizer(template), with_tools())


def test_without_a_template_tools_are_written_out_and_a_weight_of_0_counts():
    tokenizer, record = byte_tokenizer(None), with_tools()
    record["messages"][1]["weight"] = 0
    inputs, targets, _ = encoded(tokenizer, record)
    call = json.dumps(record["messages"][1]["tool_calls"][0]["function"])
    assert tokenizer.decode(inputs) == (
        f"<s>tools: {json.dumps(record['tools'])}\nuser: How many?\nassistant: {call}</s>tool: 7\nassistant: Seven."
    )
    assert tokenizer.decode([target for target in targets if target != -100]) == "Seven.</s>"


@pytest.mark.parametrize("separator", ["\n", " ", None])
def test_sentencepiece_adds_no_space_where_an_answer_starts(separator):
    pieces = ["<unk>", "<s>", "</s>", "▁", "\n", *string.ascii_letters, *string.punctuation, "▁Q"]
    inner = Tokenizer(models.BPE({piece: index for index, piece in enumerate(pieces)}, [("▁", "Q")], unk_token="<unk>"))
    inner.pre_tokenizer = pre_tokenizers.Metaspace(prepend_scheme="first", split=False)
    tokenizer = transformers.PreTrainedTokenizerFast(tokenizer_object=inner, bos_token="<s>", eos_token="</s>")
    record, wanted = (
        {"messages": chat_of(["A fruit?", "Quince"])},
        ["▁Q" if separator == " " else "Q", *"uince", "</s>"],
    )
    if separator:
        tokenizer.chat_template = (
            f"<s>{EACH}{{{{ m.role + {separator!r} + m.content }}}}</s>{{% endfor %}}"
            f"{{{{ 'assistant' + {separator!r} if add_generation_prompt }}}}"
        )
        scored_text(tokenizer, record)
    targets = encoded(tokenizer, record).targets
    assert tokenizer.convert_ids_to_tokens([target for target in targets if target != -100]) == wanted


@pytest.mark.parametrize("kind", ["plain", "no start token", "thinks before the last answer"])
@pytest.mark.parametrize("length", [1, 2, 30, 45])
def test_a_cut_row_keeps_its_start_token_and_its_end(kind, length):
    tokenizer, record = byte_tokenizer(TEMPLATES[kind][0]), {"messages": chat_of(["x" * 3000, *TEXTS["ordinary"][1:]])}
    whole, cut = encoded(tokenizer, record, 4000), encoded(tokenizer, record, length)
    inputs, targets = whole.inputs[-length:], whole.targets[-length:]
    if kind != "no start token" and length > 1:
        inputs[0], targets[0] = tokenizer.bos_token_id, -100
    assert cut == (inputs, targets, True)


def seq2seq_tokenizer(kind):
    marks, letters = ["<s>", "<pad>", "</s>", "<unk>"], [*string.ascii_lowercase]
    if kind == "mbart":
        pieces = [(piece, -1.0) for piece in [*marks, "▁", *letters]]
        return transformers.MBartTokenizer(vocab=pieces, src_lang="en_XX", tgt_lang="ro_RO")
    vocabulary = {token: index for index, token in enumerate([*marks, "Ġ", "▁", *letters])}
    if kind == "bart":
        return transformers.BartTokenizer(vocab=vocabulary, merges=[])
    languages = {"extra_special_tokens": ["eng_Latn", "cat_Latn"], "src_lang": "eng_Latn", "tgt_lang": "cat_Latn"}
    return transformers.NllbTokenizer(vocab=vocabulary, merges=[], **languages)


@pytest.mark.parametrize("kind", ["bart", "mbart", "m2m_100"])
def test_an_encoder_decoder_model_gets_its_tokenizers_own_tokens(kind):
    (tokenizer := seq2seq_tokenizer(kind)).save_pretrained("model")
    sizes = {
        f"{side}_{name}": 2 for side in ("encoder", "decoder") for name in ("layers", "attention_heads", "ffn_dim")
    }
    config = transformers.AutoConfig.for_model(kind, vocab_size=len(tokenizer), d_model=16, init_std=0.5, **sizes)
    (reference := transformers.AutoModelForSeq2SeqLM.from_config(config).eval()).save_pretrained("model")
    network, pairs = network_for("model", None, Lora()), [("the red door", "la porta vermella"), ("yes please", "si")]
    rows = [Row([Turn("user", prompt), Turn("assistant", answer)]) for prompt, answer in pairs]
    wanted = [reference(**tokenizer(prompt, text_target=answer, return_tensors="pt")).loss for prompt, answer in pairs]
    found = network([network.collate([network.encode(row, 32, {}) for row in rows])])
    torch.testing.assert_close(found, torch.stack(wanted), rtol=1e-4, atol=1e-4)
    answer = tokenizer(text_target=pairs[0][1], truncation=True, max_length=6)["input_ids"]
    tokenizer.truncation_side = "left"
    prompt = tokenizer(pairs[0][0], truncation=True, max_length=6)["input_ids"]
    assert encode_seq2seq(network.tokenizer, rows[0], 6) == (prompt, answer, True)


def test_an_encoder_decoder_model_with_a_template_reads_its_prompt():
    tokenizer, row = byte_tokenizer(PLAIN), Row([Turn("user", "a"), Turn("assistant", "b")])
    inputs = encode_seq2seq(PretrainedTokenizer(tokenizer), row, 32).inputs
    assert tokenizer.decode(inputs) == "<s><|user|>a<|end|><|assistant|>"


def multimodal(kind):
    tower = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
    text = tower | {"num_key_value_heads": 2, "head_dim": 8, "intermediate_size": 16, "vocab_size": 272}
    text |= {"initializer_range": 0.5, "max_position_embeddings": 64}
    if kind == "gemma4":
        text |= {"vocab_size_per_layer_input": 272, "hidden_size_per_layer_input": 8, "global_head_dim": 8}
        parts = {"audio_config": tower | {"output_proj_dims": 16}}
    elif kind == "qwen3_5":
        text |= {f"linear_{name}_head_dim": 8 for name in ("key", "value")} | {"num_hidden_layers": 4, "head_dim": 16}
        text |= {f"linear_num_{name}_heads": 2 for name in ("key", "value")}
        parts = {"vision_config": {"depth": 2, "hidden_size": 16, "intermediate_size": 16, "num_heads": 2}}
    else:
        parts = {"vision_config": tower | {"intermediate_size": 16, "image_size": 8, "patch_size": 4}}
    config = transformers.AutoConfig.for_model(kind, text_config=text, **parts)
    return transformers.AutoModelForMultimodalLM.from_config(config).eval()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gemma4", "qwen3_5", "llava"])
def test_only_the_language_model_of_a_multimodal_one_is_trained(kind):
    (reference := multimodal(kind)).save_pretrained("model")
    byte_tokenizer(PLAIN).save_pretrained("model")
    network, row = network_for("model", None, Lora(blocks=1)), Row([Turn("user", "a"), Turn("assistant", "bc")])
    keep_masks_unread(network)
    inputs, targets, _ = network.encode(row, 32, {})
    wanted = torch.nn.functional.cross_entropy(reference(torch.tensor([inputs])).logits[0], torch.tensor(targets))
    torch.testing.assert_close(network([network.collate([network.encode(row, 32, {})])])[0], wanted)
    assert network.max_length == 64
    for model in (network.model, Lora(blocks=2).added_to(read_pretrained("model")[0])):
        model(input_ids=torch.tensor([inputs]), use_cache=False).logits.sum().backward()
        assert {weight.grad is None for weight in model.parameters() if weight.requires_grad} == {False}
