"""A trained language model as a folder of its own library: the whole of it, or its adapters."""

import copy
import json
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributed.tensor import DTensor

import bilevel_lightning as bl

from ..extras import imported
from ..pretrained.hub import quiet_libraries
from ..pretrained.lora import has_adapters, unwrapped

_FILE_BYTES = 2**26, 2**32  # the least and the most in one file of weights, from shards


def write_model(model: Any, tokenizer: Any, folder: Path, *, merge: bool, writes: bool) -> None:
    """Of a sharded model, all workers call this together, and one of them `writes`.

    Adapters are also merged where they alone would not give the trained model again.
    """
    with bl.atomic_folder(folder) as partial, quiet_libraries():
        if not has_adapters(model):
            _write_whole(model, partial, writes=writes)
        elif not merge and _is_all_in_one_adapter(model):
            _write_adapter(model, partial, writes=writes)
        else:
            _write_merged(model, partial, writes=writes)
        if tokenizer is not None and writes:
            tokenizer.save_pretrained(partial)


def _is_all_in_one_adapter(model: Any) -> bool:
    (name, config), *others = model.peft_config.items()
    trained = [key for key, weight in model.named_parameters() if weight.requires_grad]
    biases = getattr(config, "bias", "none") != "none"
    covered = all(name in key.split(".") or (biases and key.endswith("bias")) for key in trained)
    return config.is_prompt_learning or (covered and not others and bool(unwrapped(model).name_or_path))


def _write_adapter(model: Any, folder: Path, *, writes: bool) -> None:
    """peft's own writer takes neither shards, nor adapters that were put into a model directly."""
    name, config = next(iter(model.peft_config.items()))
    weights = imported("peft").get_peft_model_state_dict(model, adapter_name=name, save_embedding_layers=False)
    prefix = "base_model.model." if unwrapped(model) is model else ""
    weights = {prefix + key: _gathered(weight).contiguous() for key, weight in weights.items()}
    if writes:
        imported("safetensors.torch").save_file(weights, folder / "adapter_model.safetensors", {"format": "pt"})
        config = copy.copy(config)
        config.base_model_name_or_path, config.inference_mode = unwrapped(model).name_or_path, True
        config.task_type = config.task_type or "CAUSAL_LM"
        config.save_pretrained(folder)


def _write_merged(model: Any, folder: Path, *, writes: bool) -> None:
    """Through a twin in float32 on the writer's host, so that the model stays as it is."""
    inner, weights = unwrapped(model), {}
    for key, weight in inner.state_dict().items():
        whole = _gathered(weight)
        if writes:
            weights[key] = whole.to(torch.float32 if whole.is_floating_point() else whole.dtype, copy=True)
    if not writes:
        return
    (first, config), *others = copy.deepcopy(model.peft_config).items()
    with torch.device("meta"), warnings.catch_warnings(action="ignore"):
        twin = imported("peft").get_peft_model(type(inner)(copy.deepcopy(inner.config)), config, first)
        for name, config in others:
            twin.add_adapter(name, config)
    unwrapped(twin).load_state_dict(weights, assign=True)
    active = next(layer.active_adapters for layer in inner.modules() if hasattr(layer, "get_base_layer"))
    ends = inner.get_input_embeddings(), inner.get_output_embeddings()
    if all(type(layer) in (nn.Embedding, nn.Linear) for layer in ends):  # with an adapter they no longer are the same
        unwrapped(twin).tie_weights()
    merged = twin.merge_and_unload(adapter_names=active)
    merged.generation_config = getattr(inner, "generation_config", None)
    merged.save_pretrained(folder)


def _write_whole(model: Any, folder: Path, *, writes: bool) -> None:
    weights = model.state_dict(keep_vars=True)
    if not any(isinstance(weight, DTensor) for weight in weights.values()):
        model.save_pretrained(folder)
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
    for file, names in plan.filename_to_tensors.items():
        whole = {name: _gathered(weights[name]) for name in names}
        if writes:
            save_file(whole, folder / file, {"format": "pt"})
        del whole
    if plan.is_sharded:
        index = {"metadata": plan.metadata, "weight_map": plan.tensor_to_filename}
        (folder / "model.safetensors.index.json").write_text(json.dumps(index, indent=2))
    model.config.dtype = model.dtype
    for part in (model.config, getattr(model, "generation_config", None)):
        if part is not None and writes:
            part.save_pretrained(folder)


@torch.no_grad()
def _gathered(weight: Tensor) -> Tensor:
    return (weight.full_tensor() if isinstance(weight, DTensor) else weight).cpu()
