"""Over many architectures, `Pretrained` gives a model the pixels, tokens, length and pooling of its own library."""

import json
import string
import warnings
from pathlib import Path

import lightning
import numpy as np
import peft
import pytest
import timm
import tokenizers
import torch
import transformers
from PIL import Image
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer import modules
from support.pretrained import topic_texts, write_many_topics, write_table

import bilevel_lightning as bl
from bilevel_lightning.episodic.backbone import load_backbone_weights
from bilevel_lightning.storage.origins import same_commits
from bilevel_tasks import (
    Classifier,
    ImageFolder,
    ImageFormat,
    Labeller,
    Mixture,
    Pretrained,
    Selection,
    SelectionData,
    TextEpisodes,
    TextSources,
)
from bilevel_tasks.io.images import unit_range
from bilevel_tasks.pretrained.batches import prepared_batches
from bilevel_tasks.pretrained.tokenization import TextTally, shortened

SMALL = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2, "intermediate_size": 16}
VIT = SMALL | {"image_size": 32, "patch_size": 8}
TOWERS = {"vision_config": VIT, "text_config": SMALL | {"vocab_size": 9, "bos_token_id": 0, "eos_token_id": 1}}
STAGES = {"hidden_sizes": [8, 8], "depths": [1, 2]}
PYRAMID = {"hidden_sizes": [8] * 4, "depths": [1] * 4, "num_attention_heads": [1] * 4, "image_size": 32}
SQUARE = {"size": {"height": 32, "width": 32}}
EDGE = {"size": {"shortest_edge": 32}}
CROPPED = {"size": {"shortest_edge": 36}, "crop_size": {"height": 32, "width": 32}}
OFFSET = {"rescale_offset": True, "include_top": False}
ONE_CHANNEL = {"image_mean": [0.4], "image_std": [0.3]}

# The model's type and settings, its processor and that one's settings, and where its library has the pooled features:
# in the pooled output of its pipeline, in `get_image_features`, or in the input of this layer of its classifier.
IMAGE_MODELS = {
    "vit": ("vit", VIT, "ViT", SQUARE, "classifier"),
    "grey vit": ("vit", VIT | {"num_channels": 1}, "ViT", SQUARE | ONE_CHANNEL, "classifier"),
    "deit": (
        "deit",
        VIT | {"architectures": ["DeiTForImageClassificationWithTeacher"]},
        "DeiT",
        CROPPED | {"size": {"height": 36, "width": 36}},
        "cls_classifier",
    ),
    "beit": ("beit", VIT, "Beit", SQUARE, "pipeline"),
    "data2vec": ("data2vec-vision", VIT, "Beit", SQUARE, "data2vec_vision.pooler.layernorm"),
    "dinov2": ("dinov2", VIT, "Bit", CROPPED, "pipeline"),
    "dinov3": ("dinov3_vit", VIT, "DINOv3ViT", SQUARE, "pipeline"),
    "ijepa": ("ijepa", VIT, "ViT", SQUARE, "classifier"),
    "swin": (
        "swin",
        {"embed_dim": 8, "depths": [1, 2], "num_heads": [1, 1], "window_size": 2},
        "ViT",
        SQUARE,
        "pipeline",
    ),
    "pvt": ("pvt", PYRAMID, "Pvt", SQUARE, "classifier"),
    "pvt2": ("pvt_v2", PYRAMID, "Pvt", SQUARE, "classifier"),
    "cvt": ("cvt", {"embed_dim": [8] * 3, "num_heads": [1] * 3, "depth": [1, 2, 3]}, "ConvNext", EDGE, "layernorm"),
    "segformer": ("segformer", PYRAMID, "Segformer", SQUARE, "classifier"),
    "resnet": ("resnet", STAGES | {"embedding_size": 8}, "ConvNext", EDGE, "pipeline"),
    "convnext": ("convnext", STAGES | {"num_stages": 2}, "ConvNext", EDGE, "pipeline"),
    "levit": (
        "levit",
        {"image_size": 32, "hidden_sizes": [16] * 3, "depths": [1] * 3},
        "Levit",
        CROPPED | EDGE,
        "pipeline",
    ),
    "mobilenet": ("mobilenet_v1", {"depth_multiplier": 0.05}, "MobileNetV1", CROPPED, "pipeline"),
    "mobilevit": ("mobilevitv2", {"width_multiplier": 0.1}, "MobileViT", CROPPED | {"crop_size": 64}, "pipeline"),
    "efficientnet": ("resnet", STAGES | {"embedding_size": 8}, "EfficientNet", SQUARE, "pipeline"),
    "offset": ("resnet", STAGES | {"embedding_size": 8}, "EfficientNet", SQUARE | OFFSET, "pipeline"),
    "poolformer": ("resnet", STAGES | {"embedding_size": 8}, "PoolFormer", CROPPED | EDGE, "pipeline"),
    "donut": ("resnet", STAGES | {"embedding_size": 8}, "Donut", SQUARE, "pipeline"),
    "clip": ("clip", TOWERS, "CLIP", CROPPED, "tower"),
    "siglip": ("siglip", TOWERS, "Siglip", SQUARE, "tower"),
}


def some_quick(names, *quick):
    return [pytest.param(name, marks=() if name in quick else pytest.mark.slow) for name in names]


def pictures(shapes=((40, 70), (90, 50))):
    rng = np.random.default_rng(1)
    return [Image.fromarray(rng.integers(256, size=(*shape, 3), dtype=np.uint8)) for shape in shapes]


def write_images_model(name):
    kind, settings, processor, options, place = IMAGE_MODELS[name]
    auto = transformers.AutoModel if place in ("pipeline", "tower") else transformers.AutoModelForImageClassification
    model = auto.from_config(transformers.AutoConfig.for_model(kind, **settings | {"initializer_range": 0.3})).eval()
    processor = getattr(transformers, f"{processor}ImageProcessor")(**options)
    for part in (model, processor):
        part.save_pretrained("model")
    return model, processor, place


def assert_equal(found, wanted, tolerance=1e-4):
    """The rows must differ by more than the tolerance, since a random network may give all inputs one result."""
    assert found.shape == wanted.shape
    assert (found - wanted).norm() <= tolerance * wanted.norm() + 1e-12 < (wanted[0] - wanted[1]).norm()


@pytest.mark.parametrize("name", some_quick(IMAGE_MODELS, "efficientnet", "pvt"))
@torch.no_grad()
def test_an_image_model_of_transformers_gets_its_own_pixels_and_pooling(name):
    model, processor, place = write_images_model(name)
    images = [image.convert("L") if name == "grey vit" else image for image in pictures()]
    inputs, wanted = processor(images, return_tensors="pt"), []
    if place == "pipeline":
        pipeline = transformers.pipeline("image-feature-extraction", model, image_processor=processor)
        wanted = pipeline(images, pool=True, return_tensors=True)
    elif place == "tower":
        wanted = [model.get_image_features(**inputs).pooler_output]
    else:
        model.get_submodule(place).register_forward_pre_hook(lambda _, given: wanted.append(given[0]))
        model(**inputs)
    backbone = Pretrained("model", "none")
    torch.testing.assert_close(backbone.preprocess(pictures()), inputs["pixel_values"], atol=1e-4, rtol=1e-5)
    assert_equal(backbone.embed(pictures()), torch.cat(wanted).flatten(1))
    image = backbone.image_format(ImageFormat())
    cached = image.standardise(unit_range(np.stack([*map(image.convert, pictures())])))
    half_a_level = 0.51 / 255 / min(image.std)  # DINOv3 resizes floats, and the data modules' caches hold bytes
    torch.testing.assert_close(
        cached, inputs["pixel_values"], atol=half_a_level if name == "dinov3" else 1e-4, rtol=1e-5
    )


@pytest.mark.parametrize(
    "name", some_quick(["resnet", "dinov2", "poolformer", "donut", "mobilevit", "offset", "clip"], "resnet")
)
def test_without_a_crop_the_whole_image_is_stretched_and_a_saved_model_does_the_same(name):
    _, processor, _ = write_images_model(name)
    backbone = Pretrained("model", "none", size=64, crop=False)
    framed = Image.new("RGB", (256, 96), "red")
    framed.paste("blue", (16, 6, 240, 90))
    red, blue = (
        processor(Image.new("RGB", (64, 64), colour), return_tensors="pt")["pixel_values"][0, :, 16, 16]
        for colour in ("red", "blue")
    )
    pixels = backbone.preprocess([framed])
    assert pixels.shape == (1, 3, 64, 64)
    for row, column, colour in ((0, 32, red), (63, 32, red), (32, 0, red), (32, 63, red), (8, 8, blue), (55, 55, blue)):
        torch.testing.assert_close(pixels[0, :, row, column], colour, atol=1e-4, rtol=1e-4)
    backbone.save("saved")
    own = transformers.AutoImageProcessor.from_pretrained("saved")(framed, return_tensors="pt")["pixel_values"]
    torch.testing.assert_close(pixels, own, atol=1e-4, rtol=1e-4)
    assert_equal(Pretrained("saved", "none").embed(pictures()), backbone.embed(pictures()))


TIMM_MODELS = {
    "test_vit": {},
    "test_efficientnet": {"input_size": (3, 32, 48), "crop_pct": 0.8},
    "test_convnext": {"input_size": (3, 32, 32), "crop_mode": "border"},
    "test_byobnet": {"input_size": (3, 32, 32), "crop_mode": "squash", "interpolation": "bilinear"},
    "test_nfnet": {"input_size": (3, 32, 32), "mean": (0.0, 0.0, 0.0), "std": (1.0, 1.0, 1.0)},
}


@pytest.mark.parametrize("name", some_quick(TIMM_MODELS))
@torch.no_grad()
def test_a_timm_model_gets_its_own_pixels_and_pooling(name):
    model = timm.create_model(name, pretrained_cfg_overlay=TIMM_MODELS[name]).eval()
    timm.models._hub.save_for_hf(model, "model", safe_serialization=True)
    pixels = torch.stack([*map(timm.data.create_transform(**timm.data.resolve_model_data_config(model)), pictures())])
    backbone = Pretrained("model", "none")
    torch.testing.assert_close(backbone.preprocess(pictures()), pixels)
    assert_equal(backbone.embed(pictures()), model.forward_head(model.forward_features(pixels), pre_logits=True))


def test_inputs_that_cannot_be_matched_are_refused_by_name():
    write_images_model("resnet")
    padded = {"size": {"max_height": 32, "max_width": 32}, "pad_size": {"height": 32, "width": 32}}
    for processor, cause in (
        (transformers.Siglip2ImageProcessor(), "takes patches"),
        (transformers.LlavaNextImageProcessor(**CROPPED, image_grid_pinpoints=[[32, 64]]), "takes patches, tiles"),
        (transformers.DetrImageProcessor(**padded), "takes a mask"),
        (transformers.GLPNImageProcessor(size_divisor=8), "keeps each image's proportions"),
    ):
        processor.save_pretrained("model")
        with pytest.raises(bl.BilevelError, match=f"^model {cause}"):
            Pretrained("model")
    write_images_model("dinov2")
    SentenceTransformer("model", device="cpu").save("pooled", create_model_card=False)
    with pytest.raises(bl.BilevelError, match=r"^pooled pools images with modules of sentence-transformers"):
        Pretrained("pooled")


def as_stored_earlier(state_dict):
    """Takes the version of the inputs out of the base's identity."""
    key = next(key for key in state_dict if key.endswith("_base"))
    identity = json.loads(bytes(state_dict[key].tolist()))
    identity = {name: identity[name] for name in ("name", "revision", "checksum")}
    return state_dict | {key: torch.tensor([*json.dumps(identity).encode()], dtype=torch.uint8)}


@torch.no_grad()
def test_an_earlier_run_of_a_model_that_is_now_refused_still_opens():
    write_images_model("dinov2")
    SentenceTransformer("model", device="cpu").save("pooled", create_model_card=False)
    earlier = Pretrained("pooled", inputs=1)
    weights = as_stored_earlier(earlier.state_dict())
    with same_commits({"bilevel_lightning": {"format": 2}, "state_dict": weights}):
        rebuilt = Pretrained("pooled")
    rebuilt.load_state_dict(weights)
    assert_equal(rebuilt.embed(pictures()), earlier.embed(pictures()))


def test_earlier_weights_keep_their_pooling_and_pass_it_on():
    model, processor, _ = write_images_model("pvt")
    wanted = model.pvt(**processor(pictures(), return_tensors="pt")).last_hidden_state.mean(1)
    earlier, later = Pretrained("model", "all"), Pretrained("model", "all")
    current = {key: value.clone() for key, value in later.state_dict().items()}
    earlier.load_state_dict(as_stored_earlier(current))
    torch.save(earlier.state_dict(), "again.pt")
    torch.save(as_stored_earlier(current), "earlier.pt")
    load_backbone_weights(Pretrained("model", "all"), "earlier.pt")
    load_backbone_weights(later, "again.pt")
    for backbone in (earlier, later):
        assert_equal(backbone.embed(pictures()), wanted)
    later.load_state_dict(current)
    assert not torch.allclose(later.embed(pictures()), wanted, atol=1e-3)


def test_an_earlier_tuned_folder_keeps_its_pixels():
    _, processor, _ = write_images_model("offset")
    pictures()[0].resize((640, 480)).save("large.jpg")
    Labeller.fit({"a": pictures()[:1], "b": pictures()[1:]}, "model").save("tuned")
    assert Labeller.load("tuned").backbone.inputs == 2
    about = json.loads(Path("tuned/labeller.json").read_text())
    del about["base"]["inputs"]
    Path("tuned/labeller.json").write_text(json.dumps(about))
    with Image.open("large.jpg") as whole:
        resized = processor(whole, do_rescale=False, do_normalize=False, return_tensors="pt")["pixel_values"]
    mean, std = (torch.tensor(values).view(3, 1, 1) for values in (processor.image_mean, processor.image_std))
    wanted = (resized.round().clamp(0, 255) / 255 - mean) / std
    torch.testing.assert_close(Labeller.load("tuned").backbone.preprocess(["large.jpg"]), wanted)


@pytest.mark.slow
def test_an_earlier_run_resumes_with_its_pixels():
    write_images_model("offset")
    for number, image in enumerate(pictures([(20, 24)] * 40)):
        Path(f"images/{number % 10}").mkdir(parents=True, exist_ok=True)
        image.save(f"images/{number % 10}/{number}.png")

    def train(steps, inputs, checkpoint=None):
        torch.manual_seed(0)
        module = bl.EpisodicModule(Pretrained("model", inputs=inputs), bl.ProtoNet())
        trainer = lightning.Trainer(max_steps=steps, barebones=True, limit_val_batches=0)
        trainer.fit(module, ImageFolder(root="images", ways=2, queries=2, seed=0), ckpt_path=checkpoint)
        return trainer, torch.nn.utils.parameters_to_vector(module.parameters())

    train(1, 1)[0].save_checkpoint("earlier.ckpt")
    stored = torch.load("earlier.ckpt", weights_only=False)
    del stored["ImageFolder"]["inputs"]
    torch.save(stored | {"state_dict": as_stored_earlier(stored["state_dict"])}, "earlier.ckpt")
    resumed = train(2, 2, "earlier.ckpt")[1]
    assert torch.equal(resumed, train(2, 1)[1]) and not torch.equal(resumed, train(2, 2)[1])


LETTERS = ["<s>", "<pad>", "</s>", "<unk>", *string.ascii_lowercase, "."]
TEXT = SMALL | {"vocab_size": len(LETTERS), "pad_token_id": 1, "bos_token_id": 0, "eos_token_id": 2}
TEXT |= {"max_position_embeddings": 24, "initializer_range": 0.3}
DECODER = TEXT | {"num_key_value_heads": 2, "head_dim": 8}
T5 = {"vocab_size": len(LETTERS), "d_model": 8, "d_kv": 4, "d_ff": 8, "num_layers": 1, "num_heads": 1}
MOBILE = {"embedding_size": 8, "intra_bottleneck_size": 16, "num_feedforward_networks": 1, "pad_token_id": 3}

# The model's type and settings, its tokenizer's settings, and the greatest number of tokens.
TEXT_MODELS = {
    "bert": ("bert", TEXT, {}, 24),
    "short bert": ("bert", TEXT, {"model_max_length": 20}, 20),
    "bert that keeps the end": ("bert", TEXT, {"truncation_side": "left"}, 24),
    "roberta": ("roberta", TEXT, {}, 22),
    "xlm-roberta": ("xlm-roberta", TEXT, {"model_max_length": 24}, 22),
    "mpnet": ("mpnet", TEXT, {}, 22),
    "longformer": ("longformer", TEXT | {"attention_window": 4, "max_position_embeddings": 26}, {}, 24),
    "esm": ("esm", TEXT | {"mask_token_id": 3}, {}, 22),
    "albert": ("albert", TEXT | {"embedding_size": 8}, {}, 24),
    "electra": ("electra", TEXT | {"embedding_size": 8}, {}, 24),
    "deberta": ("deberta-v2", TEXT, {}, 24),
    "distilbert": ("distilbert", TEXT | {"hidden_dim": 8}, {}, 24),
    "modernbert": ("modernbert", TEXT | {"cls_token_id": 0, "sep_token_id": 2}, {}, 24),
    "mobilebert": ("mobilebert", TEXT | MOBILE, {}, 24),
    "convbert": ("convbert", TEXT | {"embedding_size": 16}, {}, 24),
    "fnet": ("fnet", TEXT, {"model_input_names": ["input_ids"]}, 24),
    "gpt2": ("gpt2", TEXT, {"pad_token": None}, 24),
    "gpt2 padded on the left": ("gpt2", TEXT, {"padding_side": "left"}, 24),
    "opt": ("opt", TEXT | {"ffn_dim": 8, "word_embed_proj_dim": 16}, {}, 24),
    "llama": ("llama", DECODER, {"padding_side": "left"}, 24),
    "t5": ("t5", T5, {"model_max_length": 30}, 30),
    "t5 with no length": ("t5", T5, {}, 2048),
}
TEXTS = ["a cat.", "the quick brown fox", "dogs", "a long text with an end " * 300 + "of its own"]


def letter_tokenizer(**options):
    inner = tokenizers.Tokenizer(
        tokenizers.models.BPE({token: index for index, token in enumerate(LETTERS)}, [], unk_token="<unk>")
    )
    inner.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    inner.post_processor = tokenizers.processors.TemplateProcessing("<s> $A </s>", None, [("<s>", 0), ("</s>", 2)])
    special = {"bos_token": "<s>", "pad_token": "<pad>", "eos_token": "</s>", "unk_token": "<unk>"}
    return transformers.PreTrainedTokenizerFast(tokenizer_object=inner, **special | options)


def write_text_model(name):
    kind, settings, options, length = TEXT_MODELS[name]
    auto = transformers.AutoModelForCausalLM if kind == "llama" else transformers.AutoModel
    auto.from_config(transformers.AutoConfig.for_model(kind, **settings)).save_pretrained("model")
    letter_tokenizer(**options).save_pretrained("model")
    return length


def each_alone(library, texts):
    if library.tokenizer.pad_token is None:
        library.tokenizer.pad_token = "</s>"
    return library.encode(texts, batch_size=1, convert_to_tensor=True)


@pytest.mark.parametrize("name", some_quick(TEXT_MODELS, "roberta", "convbert"))
def test_a_text_model_gives_each_text_of_a_batch_the_features_that_its_library_gives_it_alone(name):
    length = write_text_model(name)
    library, backbone = SentenceTransformer("model", device="cpu"), Pretrained("model", "none")
    library.max_seq_length = length
    wanted, inputs = each_alone(library, TEXTS), backbone.preprocess(TEXTS)
    assert torch.equal(inputs["input_ids"], library.preprocess(TEXTS)["input_ids"])
    assert inputs["input_ids"].shape[1] == length and backbone.tally().add(TEXTS).cut == 1
    assert_equal(backbone.embed(TEXTS), wanted)
    assert backbone.library.sees_padding == (name in ("mobilebert", "convbert", "fnet", "gpt2 padded on the left"))


@pytest.mark.parametrize("mode", some_quick(["cls", "max", "mean", "weightedmean", "lasttoken"]))
def test_the_modules_the_prompt_and_the_width_of_a_sentence_transformer_are_kept(mode):
    write_text_model("roberta")
    pooling = modules.Pooling(16, mode, include_prompt=False)
    parts = [modules.Transformer("model", max_seq_length=20), pooling, modules.Dense(16, 8), modules.Normalize()]
    library = SentenceTransformer(modules=parts, prompts={"q": "ask "}, default_prompt_name="q", truncate_dim=6)
    library.save("own", create_model_card=False)
    assert_equal(Pretrained("own").embed(TEXTS), each_alone(SentenceTransformer("own", device="cpu"), TEXTS))


def test_static_embeddings_are_those_of_their_library():
    static = modules.StaticEmbedding(letter_tokenizer().backend_tokenizer, embedding_dim=4)
    SentenceTransformer(modules=[static]).save("own", create_model_card=False)
    backbone = Pretrained("own", "none")
    assert_equal(backbone.embed(TEXTS), SentenceTransformer("own", device="cpu").encode(TEXTS, convert_to_tensor=True))
    assert backbone.tally().add([*TEXTS, "ฝนตก"]).unknown == 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:model cannot read")
def test_a_model_that_sees_padding_trains_without_it():
    write_text_model("convbert")
    module = bl.EpisodicModule(Pretrained("model"), bl.ProtoNet())
    before = module.backbone.embed(TEXTS)
    lightning.Trainer(max_steps=1, barebones=True, limit_val_batches=0).fit(
        module, TextEpisodes(str(write_many_topics("texts.csv")), ways=2, queries=2)
    )
    module.backbone.save("trained")
    after = module.backbone(module.backbone.preprocess(TEXTS)).detach()
    assert_equal(after, each_alone(SentenceTransformer("trained", device="cpu"), TEXTS))
    assert not torch.equal(before, after)


@pytest.mark.parametrize("method", [peft.PromptTuningConfig, peft.PromptEncoderConfig])
@torch.no_grad()
def test_prompt_tuning_pools_the_same_positions_with_padding_and_without(method):
    network = transformers.AutoModel.from_config(transformers.AutoConfig.for_model("gpt2", **TEXT))
    network = peft.get_peft_model(network, method(task_type="FEATURE_EXTRACTION", num_virtual_tokens=3)).eval()
    batch = dict(letter_tokenizer()(TEXTS[:3], padding=True, return_tensors="pt"))
    rows = [ids[None, : mask.sum()] for ids, mask in zip(batch["input_ids"], batch["attention_mask"], strict=True)]
    features = torch.cat([network(input_ids=row).last_hidden_state.mean(1) for row in rows])
    adapted = bl.EpisodicModule(network, bl.ProtoNet(normalize=False)).adapt(batch, torch.arange(3))
    torch.testing.assert_close(adapted(batch), adapted.head(features))
    torch.testing.assert_close(adapted({"input_ids": rows[0]}), adapted.head(features[:1]))


WORDS = "rain sun, song band. " * 300
LONG_TEXTS = {
    "words": lambda: WORDS * 50,
    "no spaces": lambda: "雨,晴" * 100_000,
    "white space": lambda: "cake" + " \n" * 150_000 + WORDS + " " * 300_000 + "soup",
    "one word": lambda: "x" * 300_000 + " " + WORDS + "x" * 300_000,
}


@pytest.mark.parametrize("name", some_quick(LONG_TEXTS, "words"))
def test_a_long_text_is_tokenized_in_part_and_keeps_its_tokens(name, tiny_models, tokenized_lengths):
    tokenizer, text = transformers.AutoTokenizer.from_pretrained(tiny_models["text"]), LONG_TEXTS[name]()
    whole = tokenizer.tokenize(text)
    tokenized_lengths.clear()
    assert tokenizer.tokenize(shortened(text, tokenizer, 50))[:50] == whole[:50]
    assert tokenizer.tokenize(shortened(text, tokenizer, 50, keep_end=True))[-50:] == whole[-50:]
    assert max(tokenized_lengths) <= 2**18 < len(text)


@pytest.fixture
def tokenized_lengths(monkeypatch):
    """The length of each text that any tokenizer is given."""
    lengths, encode = [], transformers.PreTrainedTokenizerFast._encode_plus

    def recording(self, text, *args, **kwargs):
        lengths.extend(map(len, [text] if isinstance(text, str) else text))
        return encode(self, text, *args, **kwargs)

    monkeypatch.setattr(transformers.PreTrainedTokenizerFast, "_encode_plus", recording)
    return lengths


def test_labelling_hands_the_tokenizer_no_more_of_a_long_text_than_it_needs(tiny_models, tokenized_lengths):
    labeller = Labeller.fit({"a": ["rain sun " * 100_000], "b": ["song band"]}, tiny_models["text"])
    assert labeller.predict(["rain sun " * 100_000])[0].label == "a"
    assert 100 < max(tokenized_lengths) < 2000


def test_a_text_of_thousands_of_tokens_pads_no_others():
    texts, tokenizer = ["a" * 3000, "b" * 2900, *["cat"] * 6], letter_tokenizer()
    batches = prepared_batches(
        lambda some: tokenizer(some, padding=True, return_tensors="pt"), texts, torch.device("cpu")
    )
    assert [tuple(inputs["input_ids"].shape) for _, inputs in batches] == [(1, 3002), (1, 2902), (6, 5)]


THAI = "วันนี้ฝนตกหนักมาก"


def test_a_text_is_unknown_if_most_of_its_characters_are(tiny_models):
    pieces = transformers.AutoTokenizer.from_pretrained(tiny_models["text"])
    dropping = transformers.PreTrainedTokenizerFast(
        tokenizer_object=tokenizers.Tokenizer(tokenizers.models.BPE({"r": 0}, []))
    )
    for tokenizer, prompt, texts in (
        (pieces, "", {THAI: 1, f"w1 w2 {THAI} w3": 1, "rain storm ฝน": 0, "rain": 0, " ": 0}),
        (pieces, "please play some music now the weather ", {THAI: 1, "rain ฝน": 0}),
        (dropping, "", {THAI: 1, "rrrx": 0}),
    ):
        assert {text: TextTally("m", tokenizer, 99, prompt).add([text]).unknown for text in texts} == texts


def test_unknown_texts_are_reported_in_supports_queries_and_training_data(tiny_models):
    support, backbone = {"a": ["rain", THAI], "b": ["song"]}, Pretrained(tiny_models["text"])
    with pytest.warns(UserWarning, match=f"cannot read 1 of the 3 example texts, such as '{THAI}'.*unknown tokens"):
        labeller = Labeller.fit(support, backbone)
    with pytest.warns(UserWarning, match="cannot read 2 of the 3 query texts"):
        labeller.predict([THAI, "rain", THAI])
    with warnings.catch_warnings(action="error"):
        labeller.predict(["rain sun"])
    module = bl.EpisodicModule(backbone, bl.ProtoNet())
    with pytest.warns(UserWarning, match="3 example texts"), pytest.warns(UserWarning, match="1 of the 1 query"):
        Classifier(module, None).predict(support, [THAI])
    topics = {str(number): "rain sun" for number in range(10)}
    data = TextEpisodes(str(write_table("texts.csv", [*topic_texts(1, topics=topics), (THAI, "0")])))
    data.prepare_for(module)
    with pytest.warns(UserWarning, match="cannot read 1 of the 11 texts"):
        data.prepare_data()


def test_unknown_tokens_are_reported_in_a_corpus():
    for part, name, text in (
        ("train", "thai", THAI),
        ("train", "pets", "cat"),
        ("val", "a", "dog"),
        ("test", "a", "ox"),
    ):
        Path("text", part).mkdir(parents=True, exist_ok=True)
        Path("text", part, f"{name}.txt").write_text(f"{text} " * 20, encoding="utf-8")
    data = TextSources("text", target="a", context=8)
    write_text_model("llama")
    data.prepare_for(Mixture(pretrained="model"))
    with pytest.warns(UserWarning, match="100% of the first tokens of the text 'thai'") as caught:
        data.setup("fit")
    assert len(caught) == 1


@pytest.mark.parametrize("kind", ["llama", "bert"])
def test_selection_reports_unknown_rows_and_tokenizes_a_long_one_in_part(kind, tokenized_lengths):
    write_text_model(kind)
    write_table("rows.csv", [(THAI, "a"), ("cat", "b"), ("a long text " * 50_000, "a")])
    data = SelectionData(train="rows.csv", target="rows.csv")
    data.prepare_for(Selection(pretrained="model"))
    with pytest.warns(UserWarning, match="cannot read 1 of the 3 (train|target) texts"):
        data.setup("fit")
    assert 100 < max(tokenized_lengths) < 2000 and "of which 1 were cut" in data.describe()[0]
