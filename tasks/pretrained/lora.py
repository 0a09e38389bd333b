"""LoRA adapters (Hu et al., 2022) for language models and backbones, through peft."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from torch import nn

import bilevel_lightning as bl

from ..extras import first_line, imported


@dataclass(frozen=True)
class Lora:
    """The settings for freezing a language model and training small float32 LoRA adapters on it.

    Pass it to `Mixture` or `Selection`. Choose it when full fine-tuning would not fit in memory, or when checkpoints
    should be small.

    A `Mixture` then exports `model/` as an adapter for `peft.AutoPeftModelForCausalLM`, as it does for adapters that
    you add yourself. It merges the adapters if they alone would not restore the trained model: when other weights train
    too, when there are several adapters, or when the base model has no name. A merged model is in float32, and must fit
    in the host memory of rank 0.

    Args:
        rank: The rank of each adapter. A higher rank lets it change the model more.
        alpha: Scales an adapter's output by `alpha` / `rank`. The default is twice the rank.
        targets: The suffixes of the names of the layers that get an adapter, such as `[q_proj, v_proj]`. The default is
            every linear layer but the last.
        dropout: The dropout probability of the adapters' inputs. Raise it against overfitting.
        base: The dtype of the frozen weights. "auto" is bfloat16 on a device with instructions for it, unless
            Hessian-vector products are taken by finite differences, which need float32.
        merge: Whether the run's `model/` is a whole model with the adapters merged in, and not the adapters alone.
        blocks: The number of final blocks that get adapters. Fewer are faster. The default is all of them.

    Examples:
        >>> model = tasks.Mixture(pretrained="distilbert/distilgpt2", lora=tasks.Lora(rank=4, targets=["c_attn"]))
        >>> sum(weight.numel() for weight in model.lower.parameters() if weight.requires_grad)
        73728
    """

    rank: int = 8
    alpha: float | None = None
    targets: list[str] | None = None
    dropout: float = 0.0
    base: Literal["auto", "bfloat16", "float32"] = "auto"
    merge: bool = False
    blocks: int | None = None

    def __post_init__(self) -> None:
        with bl.Checks(self) as check:
            check.count(rank=self.rank, blocks=self.blocks)
            check.positive(alpha=self.rank if self.alpha is None else self.alpha)
            check.that(0 <= self.dropout < 1, f"`dropout` is {self.dropout}; give a fraction from 0 to below 1.")
            is_valid = self.targets is None or (isinstance(self.targets, list | tuple) and len(self.targets) > 0)
            check.that(is_valid, f"`targets` is {self.targets!r}; give a list of names, such as ['q_proj'].")
            check.that(
                self.base in ("auto", "bfloat16", "float32"),
                f"`base` is {self.base!r}; give auto, bfloat16 or float32.",
            )

    def added_to(self, model: Any, task: str = "CAUSAL_LM") -> Any:
        """Returns a peft model that wraps `model` with these adapters."""
        if has_adapters(model):
            raise bl.BilevelError("The model has adapters already. Leave `lora` out, and those are trained.")
        peft, layers = imported("peft"), {name: layer for name, layer in model.named_modules() if name}
        for target in self.targets or ():  # peft requires only that one target matches
            if not any(f".{name}".endswith(f".{target}") for name in layers):
                linear = {name.rpartition(".")[2] for name, layer in layers.items() if is_linear(layer)}
                raise bl.BilevelError(
                    f"`lora.targets` has {target!r}, which is no layer of the model. Choose among "
                    f"{', '.join(sorted(linear))}, or leave `targets` out."
                )
        config = peft.LoraConfig(
            r=self.rank,
            lora_alpha=self.alpha or 2 * self.rank,
            target_modules=self._in_last_blocks(model) if self.blocks else list(self.targets or ()) or "all-linear",
            lora_dropout=self.dropout,
            task_type=task,
        )
        try:
            with warnings.catch_warnings(action="ignore"):  # peft warns that it has set `fan_in_fan_out` itself
                return peft.get_peft_model(model, config)
        except ValueError as error:
            raise bl.BilevelError(f"LoRA cannot be added ({first_line(error)}). Give other `lora.targets`.") from None

    def _in_last_blocks(self, model: nn.Module) -> list[str]:
        """Returns the full names of the layers in the language model's last `blocks` blocks that get an adapter."""
        towers = other_modalities(model)
        suffixes = tuple(f".{target}" for target in self.targets or ())
        blocks = [(name, block) for name, block in bl.repeated_blocks(model).items() if block not in towers]
        names = [
            name
            for prefix, block in blocks[-(self.blocks or 0) :]
            for name, layer in block.named_modules(prefix=prefix)
            if (name.endswith(suffixes) if suffixes else is_linear(layer))
        ]
        if not names:
            raise bl.BilevelError("`lora.blocks` leaves no layer for an adapter in this model. Set it to null.")
        return names


def other_modalities(model: Any) -> set[nn.Module]:
    """Returns the modules of a multimodal model that no text passes through, such as its tower for images."""
    config = getattr(model, "config", None)
    if getattr(config, "text_config", None) is None or model.get_decoder() is model:
        return set()
    for_text = {*model.get_decoder().modules(), model.get_input_embeddings(), model.get_output_embeddings()}
    return {layer for layer in model.modules() if for_text.isdisjoint(layer.modules())}


def has_adapters(model: nn.Module) -> bool:
    return bool(getattr(model, "peft_config", None))


def unwrapped(model: Any) -> Any:
    """Returns the transformers model inside a peft model, and any other model as it is."""
    return model.get_base_model() if hasattr(type(model), "get_base_model") else model


def is_linear(layer: nn.Module) -> bool:
    """Returns whether this is a linear layer. Those of GPT-2 have the class `Conv1D`."""
    return isinstance(layer, nn.Linear) or type(layer).__name__ == "Conv1D"


def add_adapters(network: nn.Module, blocks: Sequence[nn.Module], rank: int) -> None:
    """Adds adapters to the blocks' linear layers, or to their convolutions if they have none, and freezes the rest."""
    peft, inside = imported("peft"), {layer for block in blocks for layer in block.modules()}
    layers = {name: layer for name, layer in network.named_modules() if layer in inside}
    targets = [name for name, layer in layers.items() if is_linear(layer)]
    targets = targets or [name for name, layer in layers.items() if isinstance(layer, nn.Conv2d) and layer.groups == 1]
    with warnings.catch_warnings(action="ignore"):  # peft warns that it has set `fan_in_fan_out` itself
        peft.inject_adapter_in_model(peft.LoraConfig(r=rank, lora_alpha=2 * rank, target_modules=targets), network)


def merge_adapters(network: nn.Module) -> None:
    """Merges the adapters into the weights in place, which leaves a network without peft's layers."""
    for parent in list(network.modules()):
        for name, layer in parent.named_children():
            if hasattr(layer, "lora_A"):
                adapted: Any = layer
                adapted.merge()
                setattr(parent, name, adapted.get_base_layer())
    vars(network).pop("peft_config", None)
