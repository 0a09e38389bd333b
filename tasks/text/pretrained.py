"""Causal language models from the Hugging Face Hub or a folder."""

import inspect
import json
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributed.tensor import DTensor

import bilevel_lightning as bl

from ..caches import digest
from ..pretrained.hub import imported, loading, locate, refuse_remote_code

_PROBE = "A text, with 12 digits,\n  spaces and àccents."
_FILE_BYTES = 2**26, 2**32  # the least and the most in one file of weights, from shards


class PretrainedTokenizer:
    def __init__(self, inner: Any) -> None:
        self.inner, self.size = inner, max(inner.get_vocab().values()) + 1
        backend = getattr(inner, "backend_tokenizer", None)
        rules = backend.to_str() if backend else sorted(inner.get_vocab().items())
        marks = inner.bos_token_id, inner.eos_token_id, *self.encode("\n").tolist(), 0
        self.start = next(token for token in marks if token is not None)
        self.identity = digest([rules, self.start, self.encode(_PROBE).tolist()])

    def encode(self, text: str) -> np.ndarray:
        """A special token's spelling in a text stays text."""
        return np.array(self.inner.encode(text, add_special_tokens=False, split_special_tokens=True, verbose=False))


def read_pretrained(name: str, revision: str | None = None) -> tuple[Any, PretrainedTokenizer]:
    """The weights keep their type, so that they are only mapped: a worker then reads just the part that it takes."""
    location = locate(name, revision, "text")
    remedy = "Give a hub name, or a folder that `save_pretrained` wrote for a model and its tokenizer"
    if not location.settings():
        raise bl.BilevelError(f"`model.pretrained` is {name}, which has no config.json. {remedy}.")
    transformers, local = imported("transformers", "text"), {"local_files_only": True, "trust_remote_code": False}
    refuse_remote_code(name, location)
    with loading(name, "causal language model", remedy):
        loaded: Any = transformers.AutoModelForCausalLM.from_pretrained(
            location.folder, dtype="auto", use_kernels=False, output_loading_info=True, **local
        )
        tokenizer = PretrainedTokenizer(transformers.AutoTokenizer.from_pretrained(location.folder, **local))
    model, report = loaded
    if missing := sorted(report["missing_keys"]):
        raise bl.BilevelError(f"{name} lacks {len(missing)} of the model's weights, such as {missing[0]}. {remedy}.")
    if not set(tokenizer.encode(_PROBE).tolist()) - set(tokenizer.inner.all_special_ids):
        raise bl.BilevelError(f"{name} has no tokenizer. {remedy}.")
    if tokenizer.size > (rows := model.get_input_embeddings().weight.shape[0]):
        raise bl.BilevelError(f"{name} has a tokenizer of {tokenizer.size} tokens for a model of {rows}. {remedy}.")
    if not _is_causal(model):
        raise bl.BilevelError(f"The model in {name} sees the tokens that it should predict. Give a causal one.")
    return model.train(), tokenizer


def _is_causal(model: Any) -> bool:
    """An encoder such as BERT loads as a language model too, with a warning."""
    flags = [bool(child.is_causal) for child in model.modules() if hasattr(child, "is_causal")]
    return any(flags) or not flags


def next_token_scores(model: Any, tokens: Tensor) -> Tensor:
    """Without a cache, transformers waits for the device in each pass, to see whether sequences are packed."""
    if tokens.is_cpu or "cache" not in inspect.signature(type(model).forward).parameters:
        return model(input_ids=tokens, use_cache=False).logits
    import transformers

    cache = transformers.DynamicCache(config=model.config)
    cache.update = lambda keys, values, *_, **__: (keys, values)  # so that it stays empty
    # Other kinds of layer would keep a recurrent state there.
    attends = {type(layer).__name__ for layer in cache.layers} <= {"DynamicLayer", "DynamicSlidingWindowLayer"}
    return model(input_ids=tokens, use_cache=False, cache=cache if attends else None).logits


def write_pretrained(model: Any, tokenizer: PretrainedTokenizer, folder: Path, *, writes: bool) -> None:
    """Of a sharded model, all workers call this together, and one of them `writes`."""
    weights = model.state_dict(keep_vars=True)
    if not any(isinstance(weight, DTensor) for weight in weights.values()):
        with bl.atomic_folder(folder) as partial:
            model.save_pretrained(partial)
            tokenizer.inner.save_pretrained(partial)
        return
    from huggingface_hub import split_state_dict_into_shards_factory
    from safetensors.torch import save_file

    first_names = {weight: name for name, weight in reversed(weights.items())}  # a tied weight is written once
    weights = {name: weight for name, weight in weights.items() if first_names[weight] == name}
    share = sum(weight.nbytes for weight in weights.values()) // torch.distributed.get_world_size()
    # The library's own writer wants all weights at once. With its plan, a worker holds one file's at a time.
    plan = split_state_dict_into_shards_factory(
        weights,
        get_storage_size=lambda weight: weight.nbytes,
        filename_pattern="model{suffix}.safetensors",
        max_shard_size=min(max(share, _FILE_BYTES[0]), _FILE_BYTES[1]),
    )
    with bl.atomic_folder(folder) as partial:
        for file, names in plan.filename_to_tensors.items():
            whole = {name: _gathered(weights[name]) for name in names}
            if writes:
                save_file(whole, partial / file, {"format": "pt"})
            del whole
        if plan.is_sharded:
            index = {"metadata": plan.metadata, "weight_map": plan.tensor_to_filename}
            (partial / "model.safetensors.index.json").write_text(json.dumps(index, indent=2))
        model.config.dtype = model.dtype
        for part in (model.config, getattr(model, "generation_config", None), tokenizer.inner):
            if part is not None and writes:
                part.save_pretrained(partial)


@torch.no_grad()
def _gathered(weight: Tensor) -> Tensor:
    return (weight.full_tensor() if isinstance(weight, DTensor) else weight).cpu()
