"""Language models and their tokenizers, from the Hugging Face Hub, from a folder or from the user."""

import inspect
import tempfile
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

import bilevel_lightning as bl

from ..extras import imported
from ..io.cache import digest
from .hub import Location, loading, locate, quiet_libraries, refuse_remote_code
from .lora import unwrapped

_PROBE = "A text, with 12 digits,\n  spaces and àccents."
_REMEDY = "Give a hub name, or a folder that `save_pretrained` wrote for a model and its tokenizer"
_LOCAL = {"local_files_only": True, "trust_remote_code": False}


class Tokenizer(Protocol):
    """What the text data need of a tokenizer.

    Attributes:
        identity: A string that differs between any two tokenizers that give different tokens.
        size: The size of the vocabulary.
        start: The token that precedes a text's first token.
    """

    identity: str
    size: int
    start: int

    def encode(self, text: str) -> np.ndarray: ...


class Bytes:
    """A tokenizer whose tokens are the UTF-8 bytes of the text."""

    identity, size, start = "bytes", 256, ord("\n")

    def encode(self, text: str) -> np.ndarray:
        return np.frombuffer(text.encode(), np.uint8)


class PretrainedTokenizer:
    """A `Tokenizer` that wraps a tokenizer of transformers, which it keeps as `inner`."""

    def __init__(self, inner: Any) -> None:
        self.inner, self.size = inner, max(inner.get_vocab().values()) + 1
        backend = getattr(inner, "backend_tokenizer", None)
        vocabulary = backend.to_str() if backend else _saved_checksum(inner)
        candidates = inner.bos_token_id, inner.eos_token_id, *self.encode("\n").tolist(), 0
        self.start = next(token for token in candidates if token is not None)
        self.identity = digest([vocabulary, self.start, self.encode(_PROBE).tolist()])

    def encode(self, text: str) -> np.ndarray:
        """Returns the token ids. A special token that is spelled out in the text is encoded as ordinary text."""
        return np.array(self.inner.encode(text, add_special_tokens=False, split_special_tokens=True, verbose=False))


def _saved_checksum(tokenizer: Any) -> str:
    """Returns a checksum of the files of a tokenizer in Python, whose vocabulary does not show its merges or rules."""
    with tempfile.TemporaryDirectory() as folder, quiet_libraries():
        tokenizer.save_pretrained(folder)
        return digest([[file.name, zlib.crc32(file.read_bytes())] for file in sorted(Path(folder).glob("*.*"))])


def is_generative(config: Mapping[str, Any]) -> bool:
    """Returns whether a config.json is that of a causal language model, or of a multimodal model that holds one."""
    auto = imported("transformers.models.auto.modeling_auto", "text")
    classes = *auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.values(), *auto.MODEL_FOR_MULTIMODAL_LM_MAPPING_NAMES.values()
    return not set(config.get("architectures") or ()).isdisjoint(classes)


def _auto_class(config: Mapping[str, Any], *, with_encoder: bool) -> Any:
    """Returns the class that loads a model. Of some multimodal ones, transformers can load the language model alone."""
    auto = imported("transformers.models.auto.modeling_auto", "text")
    if with_encoder:
        return auto.AutoModelForSeq2SeqLM
    only_multimodal = auto.MODEL_FOR_MULTIMODAL_LM_MAPPING_NAMES.keys() - auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES.keys()
    is_whole = config.get("model_type") in only_multimodal and not config.get("is_encoder_decoder")
    return auto.AutoModelForMultimodalLM if is_whole else auto.AutoModelForCausalLM


def read_pretrained(
    name: str, revision: str | None = None, *, with_encoder: bool = False
) -> tuple[Any, PretrainedTokenizer, Location]:
    """Returns a language model, its tokenizer, and the location of their files.

    The weights keep their stored dtype. So they are only memory-mapped, and each rank reads just its local shard.
    """
    location = locate(name, revision, "language model")
    if not location.settings():
        raise bl.BilevelError(f"`model.pretrained` is {name}, which has no config.json. {_REMEDY}.")
    model_class = _auto_class(location.settings(), with_encoder=with_encoder)
    refuse_remote_code(name, location)
    with loading(name, "causal language model", _REMEDY):
        loaded: Any = model_class.from_pretrained(
            location.folder, dtype="auto", use_kernels=False, output_loading_info=True, **_LOCAL
        )
    (model, loading_info), tokenizer = loaded, read_tokenizer(name, location)
    if missing := sorted(loading_info["missing_keys"]):
        raise bl.BilevelError(f"{name} lacks {len(missing)} of the model's weights, such as {missing[0]}. {_REMEDY}.")
    require_fit(model, tokenizer, name)
    _fuse_activations(model)
    # peft records this name as the base model of a saved adapter.
    model.name_or_path = model.config.name_or_path = name if location.revision else str(location.folder.absolute())
    return model.train(), tokenizer, location


def _fuse_activations(model: nn.Module) -> None:
    """Replaces the tanh GELU of GPT-2 and T5, which takes eight operations, by torch's single kernel."""
    unfused = imported("transformers.activations", "text").NewGELUActivation
    for name in [name for name, layer in model.named_modules() if type(layer) is unfused]:
        model.set_submodule(name, nn.GELU("tanh"))


def read_tokenizer(name: str, location: Location) -> PretrainedTokenizer:
    with loading(name, "tokenizer", _REMEDY):
        tokenizer = PretrainedTokenizer(
            imported("transformers", "text").AutoTokenizer.from_pretrained(location.folder, **_LOCAL)
        )
    if not set(tokenizer.encode(_PROBE).tolist()) - set(tokenizer.inner.all_special_ids):
        raise bl.BilevelError(f"{name} has no tokenizer. {_REMEDY}.")
    return tokenizer


def require_fit(model: Any, tokenizer: Tokenizer, name: str) -> None:
    """Raises if the tokenizer has more tokens than the model, or if a model without an encoder is not causal."""
    if tokenizer.size > (vocab_size := model.get_input_embeddings().weight.shape[0]):
        raise bl.BilevelError(
            f"{name} has a tokenizer of {tokenizer.size} tokens for a model of {vocab_size}. {_REMEDY}."
        )
    if not (model.config.is_encoder_decoder or _is_causal(model)):
        raise bl.BilevelError(f"The model in {name} sees the tokens that it should predict. Give a causal one.")


def is_of_transformers(model: nn.Module) -> bool:
    """Returns whether this is a transformers model that takes tokens, possibly wrapped by peft."""
    inner = unwrapped(model)
    return hasattr(inner, "save_pretrained") and "input_ids" in inspect.signature(type(inner).forward).parameters


def tokenizer_for(model: Any, given: Any) -> Tokenizer:
    """Returns the tokenizer for a model that the user has loaded.

    `given` is a tokenizer, its name or folder, or `None` for the model's own tokenizer.
    """
    name, vocab_size = given or unwrapped(model).name_or_path, model.get_input_embeddings().weight.shape[0]
    if given is None and vocab_size == Bytes.size:
        return Bytes()
    if not name:
        raise bl.BilevelError(
            f"`network` is a model of {vocab_size} tokens, and its tokenizer is not known. Pass that as `tokenizer`, "
            "or save both in a folder, and give it as `pretrained`."
        )
    return read_tokenizer(name, locate(name, use="tokenizer")) if isinstance(name, str) else PretrainedTokenizer(name)


def _is_causal(model: Any) -> bool:
    """Returns whether attention is causal. transformers also loads an encoder such as BERT as a language model."""
    flags = [bool(child.is_causal) for child in model.modules() if hasattr(child, "is_causal")]
    return any(flags) or not flags


def next_token_scores(model: Any, tokens: Tensor) -> Tensor:
    """Returns the logits of the next token at each position.

    Without a key-value cache, transformers checks for packed sequences in each pass, which costs a host-device sync. So
    on an accelerator the model gets a cache that stays empty.
    """
    if (
        tokens.is_cpu
        or torch.compiler.is_compiling()
        or "cache" not in inspect.signature(type(unwrapped(model)).forward).parameters
    ):
        return model(input_ids=tokens, use_cache=False).logits
    import transformers

    cache = transformers.DynamicCache(config=model.config)
    cache.update = lambda keys, values, *_, **__: (keys, values)  # the cache stays empty
    # Other kinds of layer would keep a recurrent state in the cache.
    layer_types = {type(layer).__name__ for layer in cache.layers}
    is_attention_only = layer_types <= {"DynamicLayer", "DynamicSlidingWindowLayer"}
    return model(input_ids=tokens, use_cache=False, cache=cache if is_attention_only else None).logits
