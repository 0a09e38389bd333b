"""`Pretrained` gives its library's features, caches its trunk, and stores only the weights that train."""

import dataclasses
import http.server
import json
import shutil
import sys
import threading
from pathlib import Path

import huggingface_hub
import numpy as np
import pytest
import timm
import torch
import transformers
from PIL import Image
from sentence_transformers import SentenceTransformer
from support.pretrained import topic_texts, write_text_encoder

import bilevel_lightning as bl
from bilevel_tasks import ImageFolder, Pretrained

TEXTS = [text for text, _ in topic_texts(2)] + ["rain " * 700]


def pictures():
    rng = np.random.default_rng(0)
    return [Image.fromarray(rng.integers(256, size=(*shape, 3), dtype=np.uint8)) for shape in ((40, 70), (300, 250))]


@torch.no_grad()
def own_features(name, kind):
    if kind == "text":
        return SentenceTransformer(name, device="cpu").encode(TEXTS, convert_to_tensor=True)
    if kind == "image":
        inputs = transformers.AutoImageProcessor.from_pretrained(name)(pictures(), return_tensors="pt")
        return transformers.AutoModel.from_pretrained(name)(**inputs).last_hidden_state[:, 0]
    model = timm.create_model(f"{'local-dir' if Path(name).is_dir() else 'hf-hub'}:{name}", True, num_classes=0).eval()
    transform = timm.data.create_transform(**timm.data.resolve_model_data_config(model))
    return model(torch.stack([*map(transform, pictures())]))


def items(kind):
    return TEXTS if kind == "text" else pictures()


HUB = [
    ("sentence-transformers/all-MiniLM-L6-v2", "text", pytest.mark.slow),
    ("facebook/dinov2-small", "image", pytest.mark.slow),
    ("timm/resnet18.a1_in1k", "timm", pytest.mark.slow),
    ("google/vit-base-patch16-224", "image", pytest.mark.extended),
    ("sentence-transformers/all-mpnet-base-v2", "text", pytest.mark.extended),
    ("intfloat/e5-small-v2", "text", pytest.mark.extended),
]


@pytest.mark.parametrize(("name", "kind"), [pytest.param(name, kind, marks=mark) for name, kind, mark in HUB])
def test_a_hubs_model_gives_its_librarys_own_features(name, kind):
    backbone = Pretrained(name).train()
    torch.testing.assert_close(backbone.embed(items(kind)), own_features(name, kind), atol=1e-5, rtol=0)
    assert len(backbone.revision) == 40 and backbone.has_fixed_trunk()


@pytest.mark.parametrize("train", ["last", "lora", "all", "none"])
@pytest.mark.parametrize("kind", ["text", "image", "timm"])
def test_what_trains_is_stored_and_saved_and_the_rest_is_the_base(kind, train, tiny_models):
    backbone, again = (Pretrained(tiny_models[kind], train, blocks=1).train() for _ in range(2))
    start = backbone.embed(items(kind))
    torch.testing.assert_close(start, own_features(tiny_models[kind], kind), atol=1e-5, rtol=0)
    inputs = backbone.preprocess(items(kind))
    hidden = backbone.trunk(inputs) if train != "all" else None
    trainable = {name: weight for name, weight in backbone.named_parameters() if weight.requires_grad}
    for weight in trainable.values():
        weight.data += 0.1 * torch.randn_like(weight)
    moved = backbone.embed(items(kind))
    assert torch.equal(moved, start) == (train == "none")
    assert backbone.state_dict().keys() == {*trainable, "_base"}
    again.load_state_dict(backbone.state_dict())
    backbone.save("saved")
    for features in (again.embed(items(kind)), own_features("saved", kind), backbone.embed(items(kind))):
        torch.testing.assert_close(features, moved, atol=1e-4, rtol=1e-4)
    assert backbone.has_fixed_trunk() == (train != "all")
    if hidden is not None:
        torch.testing.assert_close(backbone((inputs if kind == "text" else {}) | {"trunk": hidden}), backbone(inputs))


def test_a_changed_base_and_a_stale_trunk_are_named(tiny_models):
    backbone = Pretrained(tiny_models["text"])
    torch.manual_seed(1)
    with pytest.raises(bl.BilevelError, match="weights of that base have changed"):
        Pretrained(write_text_encoder("other")).load_state_dict(backbone.state_dict())
    inputs = backbone.preprocess(TEXTS)
    inputs["trunk"] = backbone.trunk(inputs)
    backbone.requires_grad_()
    with pytest.raises(bl.BilevelError, match="trunk_gigabytes=0"):
        backbone(inputs)
    assert any("word_embeddings" in name for name in backbone.state_dict())


def edited(folder, **changes):
    config = Path(shutil.copytree(folder, "edited"), "config.json")
    config.write_text(json.dumps(json.loads(config.read_text()) | changes))
    return "edited"


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda _: Pretrained("./absent"), "is no folder"),
        (lambda _: Pretrained(Path.cwd()), "has no config.json"),
        (lambda m: Pretrained(edited(m["text"], model_type="mine", auto_map={"AutoModel": "a.B"})), "remote code"),
        (lambda m: Pretrained(edited(m["text"], num_hidden_layers=4)), "lacks 16 of its weights"),
        (lambda m: Pretrained(edited(m["image"], num_hidden_layers=4)), "of its weights"),
        (lambda m: Pretrained(m["text"], size=9), "Leave `size`"),
        (lambda m: Pretrained(m["text"]).require("images"), "is a model of texts.*dinov2"),
    ],
)
def test_a_model_that_cannot_serve_is_named(build, message, tiny_models):
    with pytest.raises(bl.BilevelError, match=message):
        build(tiny_models)


def test_a_missing_extra_is_named(tiny_models, monkeypatch):
    monkeypatch.setitem(sys.modules, "sentence_transformers", None)
    with pytest.raises(bl.BilevelError, match=r"pip install '\.\[pretrained\]'"):
        Pretrained(tiny_models["text"])


@pytest.mark.parametrize(
    ("status", "code", "message"),
    [
        (401, "RepoNotFound", "no model of that name"),
        (403, "GatedRepo", "is gated"),
        (404, "RevisionNotFound", "has no revision"),
        (None, "", "cannot be reached"),
    ],
)
def test_a_hub_that_fails_is_explained(status, code, message, monkeypatch):
    class Refusing(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(status)
            self.send_header("X-Error-Code", code)
            self.end_headers()

    with http.server.HTTPServer(("127.0.0.1", 0), Refusing) as server:
        monkeypatch.setattr(huggingface_hub.constants, "ENDPOINT", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", "cache")
        if status is None:
            server.server_close()
        else:
            threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        with pytest.raises(bl.BilevelError, match=message):
            Pretrained("someone/something")
        if status is not None:
            server.shutdown()


def test_a_plain_model_with_other_pooling_or_preprocessing_gets_a_warning(tiny_models):
    with pytest.warns(UserWarning, match="`pooler_output`.*Pretrained"):
        bl.EpisodicModule(transformers.AutoModel.from_pretrained(tiny_models["text"]))
    with pytest.warns(UserWarning, match="class scores.*Pretrained"):
        module = bl.EpisodicModule(timm.create_model("test_resnet"))
    with pytest.warns(UserWarning, match="test_resnet was trained on images of size 160.*Pretrained"):
        ImageFolder().prepare_for(module)
    module = bl.EpisodicModule(transformers.AutoModel.from_pretrained(tiny_models["image"]))
    with pytest.warns(UserWarning, match="was trained on images of size 16 .*Pretrained"):
        ImageFolder().prepare_for(module)


@pytest.mark.parametrize(("kind", "acts"), [("image", True), ("timm", False)])
def test_patches_are_left_out_only_in_training_and_only_where_any_subset_serves(kind, acts, tiny_models):
    backbone = Pretrained(tiny_models[kind], blocks=1, patches=0.5)
    pixels = torch.randn(2, *backbone.library.shape)
    wanted, inputs = backbone(pixels), {"trunk": backbone.trunk(pixels)} if backbone.has_fixed_trunk() else pixels
    assert backbone.takes_any_patches == acts != torch.allclose(backbone(inputs), wanted, atol=1e-5)
    torch.testing.assert_close(backbone.eval()(inputs), wanted)


@pytest.mark.parametrize("decoding", [2, 3])
def test_a_large_jpeg_is_decoded_at_a_reduced_size_unless_the_format_is_older(decoding, tiny_models):
    pictures()[0].resize((1600, 1200), Image.Resampling.BICUBIC).save("large.jpg", quality=95)
    image = dataclasses.replace(Pretrained(tiny_models["image"]).library.image, decoding=decoding)
    with Image.open("large.jpg") as whole:
        gap = np.abs(image.read(Path("large.jpg")).astype(float) - image.convert(whole)).mean()
    assert gap == 0 if decoding == 2 else 0 < gap < 2
