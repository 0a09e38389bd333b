"""Attention masks that transformers builds without a host-device sync."""

from typing import Any

from torch import nn

import bilevel_lightning as bl

from ..extras import imported

_NAME = "sdpa_with_unread_masks"


def keep_masks_unread(network: nn.Module) -> None:
    """Makes the network's SDPA attention use its masks without reading their values on the host.

    By default transformers inspects each mask, in order to skip one that hides nothing. That only lets it choose a
    fused kernel, which a pass with second derivatives cannot use anyway.
    """
    transformers = imported("transformers")
    transformers.AttentionInterface.register(_NAME, transformers.AttentionInterface()["sdpa"])
    transformers.AttentionMaskInterface.register(_NAME, _mask_without_sync)
    with bl.quiet("transformers"):  # an older architecture keeps its own attention, and logs a warning
        for model in network.modules():
            if isinstance(model, transformers.PreTrainedModel) and model.config._attn_implementation == "sdpa":
                model.set_attn_implementation({"": _NAME})  # not its parts, of which some may have no SDPA


def _mask_without_sync(*args: Any, **kwargs: Any) -> Any:
    no_skipping = {"allow_is_causal_skip": False, "allow_is_bidirectional_skip": False}
    return imported("transformers").AttentionMaskInterface()["sdpa"](*args, **kwargs | no_skipping)
