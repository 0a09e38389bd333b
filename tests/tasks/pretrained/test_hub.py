"""A model from the hub: which files are fetched, and what is used when the hub fails."""

import json
import logging
import shutil
from pathlib import Path

import pytest
import torch
import transformers
from huggingface_hub import _tree_cache
from sentence_transformers import SentenceTransformer
from sentence_transformers.sentence_transformer.modules import Dense
from support.hub import NAME, serving

import bilevel_lightning as bl
from bilevel_tasks import Pretrained
from bilevel_tasks.pretrained import download
from bilevel_tasks.pretrained.hub import locate

ENTRY = Path("hub-cache/models--someone--tiny")
TEXT_FILES = {"config.json", "model.safetensors", "tokenizer.json", "tokenizer_config.json"}
UNREAD = "README.md", "trainer_state.json", "onnx/config.json", "checkpoint-5/model.safetensors", "other.safetensors"


@pytest.fixture
def hub(monkeypatch):
    with serving(monkeypatch) as running:
        yield running


@pytest.fixture
def notes(caplog):
    logger = logging.getLogger("lightning.pytorch.utilities.rank_zero")
    logger.addHandler(caplog.handler)
    with caplog.at_level(logging.INFO, logger.name):
        yield caplog
    logger.removeHandler(caplog.handler)


def with_files(folder, *names):
    for name in names:
        Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
        Path(folder, name).write_text("{}")
    return folder


def in_shards(source):
    shutil.copytree(source, "shards", ignore=shutil.ignore_patterns("model.safetensors"))
    transformers.AutoModel.from_pretrained(source).save_pretrained("shards", max_shard_size="10KB")
    return "shards"


def of_sentences(source):
    """A model with a pooling of its own, and a last layer in the older format of weights."""
    model = SentenceTransformer(source, device="cpu")
    model[1].pooling_mode = "cls"
    model.append(Dense(16, 4))
    model.save("sentences", create_model_card=False)
    Path("sentences/2_Dense/model.safetensors").unlink()
    model[2].save("sentences/2_Dense", safe_serialization=False)
    return "sentences"


def files_in(folder):
    return {path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    ("kind", "change"), [("text", None), ("text", in_shards), ("text", of_sentences), ("image", None), ("timm", None)]
)
def test_just_the_files_that_the_library_wrote_are_fetched(kind, change, hub, tiny_models):
    folder = change(tiny_models[kind]) if change else shutil.copytree(tiny_models[kind], "model")
    written = files_in(folder)
    hub.publish(with_files(folder, *UNREAD, "pytorch_model.bin", *["vocab.json"] * (kind != "text")))
    fetched, local = (Pretrained(name, train="none") for name in (NAME, folder))
    assert hub.sent == written
    assert fetched.base.checksum == local.base.checksum and fetched.base.settings == local.base.settings


def test_a_tokenizer_comes_with_its_vocabularies_and_without_weights(hub, tiny_models):
    vocabularies = "source.spm", "target.spm", "bpe.codes"
    hub.publish(with_files(shutil.copytree(tiny_models["text"], "model"), *vocabularies))
    locate(NAME, use="tokenizer")
    assert hub.sent == TEXT_FILES - {"model.safetensors"} | set(vocabularies)


@pytest.mark.parametrize(
    "faults",
    [
        *({"commit": fault} for fault in (401, 403, 404, 407, 429, 503, "page", "empty", "drop", "silence")),
        *({"listing": fault} for fault in (403, 503, "page", "empty", "silence")),
        *({"file": fault} for fault in (403, 404, 429, 503, "page")),
        {"model.safetensors": 403},
        {"tokenizer.json": 403},
    ],
    ids=str,
)
def test_a_failed_update_leaves_the_cached_model_in_use(faults, hub, tiny_models, notes, monkeypatch):
    monkeypatch.setattr(download, "_SECONDS_IF_CACHED", 0.2 if "silence" in faults.values() else 60)
    first = hub.publish(tiny_models["text"])
    assert locate(NAME).revision == first and not notes.text
    hub.publish(tiny_models["text"])
    for hub.faults in (faults, {"commit": 503}):
        notes.clear()
        assert files_in((location := locate(NAME)).folder) == TEXT_FILES
        assert location.revision == first == (ENTRY / "refs/main").read_text()
        assert f"its cached commit {first} is used" in notes.text
    assert sum(hub.waits) <= 1
    hub.faults, third = {}, hub.publish(tiny_models["text"])
    assert locate(NAME).revision == third == (ENTRY / "refs/main").read_text()


def test_a_reference_that_another_program_left_at_a_part_gives_the_last_whole_commit_of_main(hub, tiny_models):
    first, branch = hub.publish(tiny_models["text"]), hub.publish(tiny_models["text"], "other")
    assert [locate(NAME, revision).revision for revision in (None, "other")] == [first, branch]
    second = hub.publish(tiny_models["text"])
    transformers.AutoConfig.from_pretrained(NAME)
    assert (ENTRY / "refs/main").read_text() == second
    hub.faults = {"commit": 503, "listing": 503, "file": 403}
    assert [locate(NAME, revision).revision for revision in (None, "other", first)] == [first, branch, first]
    for revision in (second, "third"):
        with pytest.raises(bl.BilevelError, match="only partly"):
            locate(NAME, revision)


@pytest.mark.parametrize("has_listing", [True, False])
@pytest.mark.parametrize(
    ("change", "lost"),
    [
        (in_shards, "model-00002-*"),
        (in_shards, "tokenizer.json"),
        (of_sentences, "modules.json"),
        (of_sentences, "1_Pooling/config.json"),
        (of_sentences, "2_Dense/pytorch_model.bin"),
    ],
)
def test_a_part_is_refused_without_the_hub_and_completed_with_it(change, lost, has_listing, hub, tiny_models):
    hub.publish(folder := change(tiny_models["text"]))
    snapshot = locate(NAME).folder
    next(snapshot.glob(lost)).unlink()
    if not has_listing:
        shutil.rmtree(ENTRY / "trees")
        _tree_cache._IN_MEMORY_TREE_CACHE.clear()
    hub.faults = {"commit": 503, "listing": 503, "file": 403}
    with pytest.raises(bl.BilevelError, match="is only partly in this machine's cache"):
        locate(NAME)
    hub.faults = {}
    assert files_in(locate(NAME).folder) == files_in(folder)


def test_weights_that_are_cut_short_are_fetched_again(hub, tiny_models):
    hub.publish(tiny_models["text"])
    weights = locate(NAME).folder / "model.safetensors"
    weights.write_bytes((whole := weights.read_bytes())[:100])
    locate(NAME)
    assert weights.read_bytes() == whole


@pytest.mark.parametrize("change", [in_shards, lambda source: shutil.copytree(source, "model")])
def test_what_transformers_has_cached_loads_without_the_hub(change, hub, tiny_models):
    folder = with_files(change(tiny_models["text"]), *UNREAD, "generation_config.json")
    hub.publish(folder)
    for kind in (transformers.AutoModel, transformers.AutoTokenizer):
        kind.from_pretrained(NAME)
    hub.faults = {"commit": 503, "listing": 503, "file": 403}
    assert files_in(locate(NAME, use="language model").folder) >= TEXT_FILES - {"model.safetensors"}


def test_a_sentence_model_that_transformers_has_cached_gets_its_own_pooling(hub, tiny_models):
    hub.publish(folder := of_sentences(tiny_models["text"]))
    for kind in (transformers.AutoModel, transformers.AutoTokenizer):
        kind.from_pretrained(NAME)
    hub.faults = {"commit": 503}
    with pytest.warns(UserWarning, match="whether someone/tiny has a pooling of its own"):
        locate(NAME)
    hub.faults = {"file": 403}
    with pytest.raises(bl.BilevelError, match=r"only partly .* refuses its files"):
        locate(NAME)
    hub.faults = {}
    wanted = SentenceTransformer(folder, device="cpu").encode(["rain now"], convert_to_tensor=True)
    torch.testing.assert_close(Pretrained(NAME, train="none").embed(["rain now"]), wanted)


@pytest.mark.parametrize(
    ("faults", "words"),
    [
        ({"file": 403}, "not in this machine's cache, .* refuses its files"),
        ({"listing": 403}, "refuses its files"),
        ({"commit": "page"}, "cannot be reached .its answer is no JSON"),
        ({"commit": "silence"}, "cannot be reached"),
    ],
)
def test_a_failed_first_download_is_not_taken_for_a_misspelt_name(faults, words, hub, tiny_models, monkeypatch):
    monkeypatch.setattr(download, "_SECONDS", 0.2 if "silence" in faults.values() else 60)
    hub.publish(tiny_models["text"])
    hub.faults = faults
    with pytest.raises(bl.BilevelError, match=words):
        locate(NAME)


def test_a_repository_without_a_model_is_named_and_its_large_files_stay_there(hub):
    Path("files").mkdir()
    Path("files/notes.json").write_text(json.dumps([]))
    hub.publish(with_files("files", "model.safetensors"))
    with pytest.raises(bl.BilevelError, match=r"has no config\.json"):
        locate(NAME)
    assert not hub.sent
