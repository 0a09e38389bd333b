"""Causal language models from the Hugging Face Hub or a folder."""

import inspect
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor, nn

import bilevel_lightning as bl

from ..extras import imported
from ..io.cache import digest
from .hub import Location, loading, locate, refuse_remote_code
from .lora import unwrapped

_PROBE = "A text, with 12 digits,\n  spaces and àccents."
_REMEDY = "Give a hub name, or a folder that `save_pretrained` wrote for a model and its tokenizer"
_LOCAL = {"local_files_only": True, "trust_remote_code": False}


class Tokenizer(Protocol):
    """Attributes:
    identity: Differs between two tokenizers that give other tokens.
    size: Of the vocabulary.
    start: The token before a text's first one.
    """

    identity: str
    size: int
    start: int

    def encode(self, text: str) -> np.ndarray: ...


class Bytes:
    """UTF-8 bytes as tokens."""

    identity, size, start = "bytes", 256, ord("\n")

    def encode(self, text: str) -> np.ndarray:
        return np.frombuffer(text.encode(), np.uint8)


class PretrainedTokenizer:
    def __init__(self, inner: Any) -> None:
        self.inner, self.size = inner, max(inner.get_vocab().values()) + 1
        backend = getattr(inner, "backend_tokenizer", None)
        vocabulary = backend.to_str() if backend else sorted(inner.get_vocab().items())
        candidates = inner.bos_token_id, inner.eos_token_id, *self.encode("\n").tolist(), 0
        self.start = next(token for token in candidates if token is not None)
        self.identity = digest([vocabulary, self.start, self.encode(_PROBE).tolist()])

    def encode(self, text: str) -> np.ndarray:
        """A special token's spelling in a text stays text."""
        return np.array(self.inner.encode(text, add_special_tokens=False, split_special_tokens=True, verbose=False))


def read_pretrained(
    name: str, revision: str | None = None, *, with_encoder: bool = False
) -> tuple[Any, PretrainedTokenizer, str | None]:
    """With the hub's commit. The weights keep their type, so they are only mapped, and a worker reads just its part."""
    location = locate(name, revision, "text")
    if not location.settings():
        raise bl.BilevelError(f"`model.pretrained` is {name}, which has no config.json. {_REMEDY}.")
    transformers = imported("transformers", "text")
    refuse_remote_code(name, location)
    with loading(name, "causal language model", _REMEDY):
        model_class = transformers.AutoModelForSeq2SeqLM if with_encoder else transformers.AutoModelForCausalLM
        loaded: Any = model_class.from_pretrained(
            location.folder, dtype="auto", use_kernels=False, output_loading_info=True, **_LOCAL
        )
    (model, loading_info), tokenizer = loaded, read_tokenizer(name, location)
    if missing := sorted(loading_info["missing_keys"]):
        raise bl.BilevelError(f"{name} lacks {len(missing)} of the model's weights, such as {missing[0]}. {_REMEDY}.")
    require_fit(model, tokenizer, name)
    _fuse_activations(model)
    # An adapter's folder names its base by this.
    model.name_or_path = model.config.name_or_path = name if location.revision else str(location.folder.absolute())
    return model.train(), tokenizer, location.revision


def _fuse_activations(model: nn.Module) -> None:
    """GPT-2 and T5 spell the tanh form of GELU out in eight operations, for which torch has one kernel."""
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
    if tokenizer.size > (vocab_size := model.get_input_embeddings().weight.shape[0]):
        raise bl.BilevelError(
            f"{name} has a tokenizer of {tokenizer.size} tokens for a model of {vocab_size}. {_REMEDY}."
        )
    if not (model.config.is_encoder_decoder or _is_causal(model)):
        raise bl.BilevelError(f"The model in {name} sees the tokens that it should predict. Give a causal one.")


def is_of_transformers(model: nn.Module) -> bool:
    """Also inside a peft model."""
    inner = unwrapped(model)
    return hasattr(inner, "save_pretrained") and "input_ids" in inspect.signature(type(inner).forward).parameters


def tokenizer_for(model: Any, given: Any) -> Tokenizer:
    """For a model that a user has loaded. `given` is a tokenizer, its name or folder, or `None` for the model's own."""
    name, vocab_size = given or unwrapped(model).name_or_path, model.get_input_embeddings().weight.shape[0]
    if given is None and vocab_size == Bytes.size:
        return Bytes()
    if not name:
        raise bl.BilevelError(
            f"`network` is a model of {vocab_size} tokens, and its tokenizer is not known. Pass that as `tokenizer`, "
            "or save both in a folder, and give it as `pretrained`."
        )
    return read_tokenizer(name, locate(name, extra="text")) if isinstance(name, str) else PretrainedTokenizer(name)


def _is_causal(model: Any) -> bool:
    """An encoder such as BERT loads as a language model too, with a warning."""
    flags = [bool(child.is_causal) for child in model.modules() if hasattr(child, "is_causal")]
    return any(flags) or not flags


def next_token_scores(model: Any, tokens: Tensor) -> Tensor:
    """Without a cache, transformers waits for the device in each pass, to see whether sequences are packed."""
    if (
        tokens.is_cpu
        or torch.compiler.is_compiling()
        or "cache" not in inspect.signature(type(unwrapped(model)).forward).parameters
    ):
        return model(input_ids=tokens, use_cache=False).logits
    import transformers

    cache = transformers.DynamicCache(config=model.config)
    cache.update = lambda keys, values, *_, **__: (keys, values)  # so that it stays empty
    # Other kinds of layer would keep a recurrent state there.
    is_attention_only = {type(layer).__name__ for layer in cache.layers} <= {
        "DynamicLayer",
        "DynamicSlidingWindowLayer",
    }
    return model(input_ids=tokens, use_cache=False, cache=cache if is_attention_only else None).logits
