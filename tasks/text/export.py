"""The export of a trained language model, or of its adapters, in the format of transformers or peft."""

import copy
import json
import re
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

_FILE_BYTES_RANGE = 2**26, 2**32  # The bounds on the size limit of one weights file, for a sharded model.


def write_model(model: Any, tokenizer: Any, folder: Path, *, merge: bool, writes: bool) -> None:
    """Writes the model and its tokenizer to `folder`.

    For a sharded model, all ranks must call this together, and `writes` is true on one of them. Adapters are merged
    into the model if `merge` is set, or if they alone would not reproduce the trained model.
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
    """Returns whether saving one adapter is enough to reproduce the trained model."""
    (name, config), *others = model.peft_config.items()
    trained = [key for key, weight in model.named_parameters() if weight.requires_grad]
    biases = getattr(config, "bias", "none") != "none"
    covered = all(name in key.split(".") or (biases and key.endswith("bias")) for key in trained)
    return config.is_prompt_learning or (covered and not others and bool(unwrapped(model).name_or_path))


def _write_adapter(model: Any, folder: Path, *, writes: bool) -> None:
    """Writes the adapter. peft's own writer supports neither shards nor adapters injected directly into a model."""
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
    """Merges the adapters into a float32 copy on the writing rank's CPU, so that the model stays unchanged."""
    inner, weights = unwrapped(model), {}
    for key, weight in inner.state_dict().items():
        full = _gathered(weight)
        if writes:
            weights[key] = full.to(torch.float32 if full.is_floating_point() else full.dtype, copy=True)
    if not writes:
        return
    (first, config), *others = copy.deepcopy(model.peft_config).items()
    with torch.device("meta"), warnings.catch_warnings(action="ignore"):
        clone = imported("peft").get_peft_model(type(inner)(copy.deepcopy(inner.config)), config, first)
        for name, config in others:
            clone.add_adapter(name, config)
    unwrapped(clone).load_state_dict(weights, assign=True)
    active = next(layer.active_adapters for layer in inner.modules() if hasattr(layer, "get_base_layer"))
    embeddings = inner.get_input_embeddings(), inner.get_output_embeddings()
    # An adapter on either embedding layer makes the two differ, and then they must stay untied.
    if all(type(layer) in (nn.Embedding, nn.Linear) for layer in embeddings):
        unwrapped(clone).tie_weights()
    merged = clone.merge_and_unload(adapter_names=active)
    merged.generation_config = getattr(inner, "generation_config", None)
    merged.save_pretrained(folder)


def _write_whole(model: Any, folder: Path, *, writes: bool) -> None:
    """Writes a model without adapters. A sharded one is gathered one output file at a time."""
    weights = model.state_dict(keep_vars=True)
    if not any(isinstance(weight, DTensor) for weight in weights.values()):
        model.save_pretrained(folder)
        return
    from huggingface_hub import split_state_dict_into_shards_factory
    from safetensors.torch import save_file
    from transformers.core_model_loading import revert_weight_conversion

    first_names = {weight: name for name, weight in reversed(weights.items())}  # A tied weight is written once.
    weights = {name: weight for name, weight in weights.items() if first_names[weight] == name}
    bytes_per_rank = sum(weight.nbytes for weight in weights.values()) // torch.distributed.get_world_size()
    layers: dict[str, dict[str, Tensor]] = {}  # A published weight may be joined from several of one layer.
    for name, weight in weights.items():
        layers.setdefault(re.sub(r"(\.\d+)\..*", r"\1", name.rpartition(".")[0] + "."), {})[name] = weight
    # `save_pretrained` needs all weights at once. With the same split into files, a rank holds one file at a time.
    split = split_state_dict_into_shards_factory(
        layers,
        get_storage_size=lambda layer: sum(weight.nbytes for weight in layer.values()),
        filename_pattern="model{suffix}.safetensors",
        max_shard_size=min(max(bytes_per_rank, _FILE_BYTES_RANGE[0]), _FILE_BYTES_RANGE[1]),
    )
    files_by_weight: dict[str, str] = {}
    for file, layer_names in split.filename_to_tensors.items():
        full = {name: _gathered(weight) for layer in layer_names for name, weight in layers[layer].items()}
        if writes:
            full = {name: weight.contiguous() for name, weight in revert_weight_conversion(model, full).items()}
            save_file(full, folder / file, {"format": "pt"})
            files_by_weight |= dict.fromkeys(full, file)
        del full
    if split.is_sharded and writes:
        index = {"metadata": split.metadata, "weight_map": files_by_weight}
        (folder / "model.safetensors.index.json").write_text(json.dumps(index, indent=2))
    model.config.dtype = model.dtype
    for part in (model.config, getattr(model, "generation_config", None)):
        if part is not None and writes:
            part.save_pretrained(folder)


@torch.no_grad()
def _gathered(weight: Tensor) -> Tensor:
    return (weight.full_tensor() if isinstance(weight, DTensor) else weight).cpu()
