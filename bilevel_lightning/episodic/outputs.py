"""What comes out of a backbone: a tensor, or a Hugging Face output whose positions are pooled."""

import inspect
from collections.abc import Mapping
from typing import Any, cast

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..core.errors import BilevelError
from ..core.trees import branches
from ..runtime.logging import warn
from .inputs import Inputs, tensors

_FEATURES = ("image_embeds", "text_embeds", "pooler_output", "logits", "last_hidden_state")


def embed(backbone: nn.Module, inputs: Inputs, spread: bool, flat: bool = True) -> Tensor:
    """One row for each sample. Unless it is to be `flat`, a row keeps the shape that the backbone gave it."""
    if not spread:
        outputs = backbone(inputs)
    else:
        outputs = backbone(**inputs) if isinstance(inputs, Mapping) else backbone(*inputs)
    if isinstance(outputs, Mapping):
        outputs = _features(backbone, outputs, _by_name(backbone, inputs, spread), flat)
    count = tensors(inputs)[0].shape[0]
    if not isinstance(outputs, Tensor) or outputs.shape[:1] != (count,):
        found = tuple(outputs.shape) if isinstance(outputs, Tensor) else type(outputs).__name__
        raise BilevelError(
            f"For {count} inputs the backbone returned {found}. Wrap it so that it returns one tensor, with one row "
            f"for each input, or a mapping with one of {', '.join(_FEATURES)}."
        )
    return outputs.reshape(count, -1) if flat else outputs


def warn_of_other_pooling(backbone: nn.Module) -> None:
    """For a plain model whose features, as `embed` takes them, are not those that its makers use."""
    config, kind = vars(backbone).get("config"), type(backbone).__name__
    if getattr(config, "name_or_path", ""):  # of transformers, and loaded from somewhere
        if hasattr(getattr(backbone, "pooler", None), "dense"):
            found = "its `pooler_output`, which serves a pretraining task or is not trained at all"
        elif "Classification" in kind:
            found = "its class scores"
        else:
            return
    elif "pretrained_cfg" in vars(backbone) and vars(backbone).get("num_classes"):  # of timm
        found = "its class scores"
    else:
        return
    warn(f"The features of this {kind} are {found}. `bilevel_tasks.Pretrained(NAME)` brings the model's own pooling.")


def _by_name(backbone: nn.Module, inputs: Inputs, spread: bool) -> Mapping[Any, Any]:
    if spread and not isinstance(inputs, Mapping):
        return inspect.signature(backbone.forward).bind(*inputs).arguments
    return branches(inputs) or {}


def _features(backbone: nn.Module, outputs: Mapping[str, Any], inputs: Mapping[Any, Any], flat: bool) -> Any:
    name = next((name for name in _FEATURES if outputs.get(name) is not None), None)
    if name is None:
        return outputs
    features = outputs[name]
    if name == "logits" and features.ndim == 3 and flat:
        raise BilevelError(
            "The backbone gives logits for each token. Use its base model, such as `AutoModel`'s, or predict with "
            "them through MAML or IMAML with `head=False`."
        )
    if name != "last_hidden_state" or features.ndim < 3:
        return features
    if features.ndim > 3:  # channels, then positions
        return features.flatten(2).mean(2)
    decoded = "encoder_last_hidden_state" in outputs
    if (mask := inputs.get("decoder_attention_mask" if decoded else "attention_mask")) is None:
        return features.mean(1)
    if mask.shape != features.shape[:2]:
        mask = _mask_of_outputs(backbone, mask, features.shape[1])
    features = features.to(torch.promote_types(features.dtype, torch.float32))
    return (features * mask[..., None]).sum(1) / mask.sum(1, keepdim=True).clamp_min(1)


def _mask_of_outputs(backbone: nn.Module, mask: Tensor, length: int) -> Tensor:
    """By the model's own rule, where the outputs have other positions than the inputs."""
    for layer in backbone.modules() if mask.ndim == 2 else ():
        if hasattr(type(layer), "_get_feat_extract_output_lengths"):  # frames of sound
            frames = cast(Any, layer)._get_feat_extract_output_lengths(mask.sum(1).long())
            return torch.arange(length, device=mask.device) < frames[:, None]
        if hasattr(type(layer), "active_peft_config"):  # a learnt prompt stands before the text
            prompt = getattr(layer.active_peft_config, "num_virtual_tokens", None)
            if prompt == length - mask.shape[1]:
                return F.pad(mask, (prompt, 0))
    if mask.bool().all():
        return mask.new_ones(len(mask), length)
    raise BilevelError(
        f"The `attention_mask` has the shape {tuple(mask.shape)}, and the backbone's outputs have {length} positions, "
        "so the mask does not say which of them are padding. Wrap the backbone so that it pools them itself."
    )
