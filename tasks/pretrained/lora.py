"""LoRA adapters on a language model, through peft.

LoRA adapters, through peft.
"""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from torch import nn

import bilevel_lightning as bl

from ..extras import first_line, imported


@dataclass(frozen=True)
class Lora:
    """Freezes a language model, and trains small float32 adapters on it. Pass it to `Mixture` or `Selection`.

    Choose it for any model whose whole training would not fit, or whose checkpoints should be small.

    A `Mixture`'s `model/` is then an adapter for `peft.AutoPeftModelForCausalLM`, as it is for adapters that you add
    yourself. They are merged if the adapter alone would not give the trained model again: when other weights train too,
    when there are several adapters, or when the base has no name. A merged model is in float32, and the first worker's
    host must hold it.

    Args:
        rank: The rank of each adapter. A higher one lets it change more.
        alpha: An adapter's output is scaled by `alpha` / `rank`. The default is twice the rank.
        targets: The ends of the names of the layers that get one, such as `[q_proj, v_proj]`. The default is every
            linear layer but the last.
        dropout: The share of the adapters' inputs that training drops. Raise it against overfitting.
        base: The type of the frozen weights. "auto" is bfloat16 on a device that is quick at it, unless the products
            are differences, which need float32.
        merge: Makes the run's `model/` a whole model with the adapters merged in, in place of the adapters alone.
        blocks: Only so many of the last blocks get adapters. Fewer are quicker. The default is all.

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
            has_valid_targets = self.targets is None or (
                isinstance(self.targets, list | tuple) and len(self.targets) > 0
            )
            check.that(has_valid_targets, f"`targets` is {self.targets!r}; give a list of names, such as ['q_proj'].")
            check.that(
                self.base in ("auto", "bfloat16", "float32"),
                f"`base` is {self.base!r}; give auto, bfloat16 or float32.",
            )

    def added_to(self, model: Any, task: str = "CAUSAL_LM") -> Any:
        """A peft model. It has the given one inside."""
        if has_adapters(model):
            raise bl.BilevelError("The model has adapters already. Leave `lora` out, and those are trained.")
        peft, layers = imported("peft"), {name: layer for name, layer in model.named_modules() if name}
        for target in self.targets or ():  # peft asks only that one of them matches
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
            with warnings.catch_warnings(action="ignore"):  # that it has set `fan_in_fan_out` itself
                return peft.get_peft_model(model, config)
        except ValueError as error:
            raise bl.BilevelError(f"LoRA cannot be added ({first_line(error)}). Give other `lora.targets`.") from None

    def _in_last_blocks(self, model: nn.Module) -> list[str]:
        """The whole names of the layers that get an adapter."""
        suffixes = tuple(f".{target}" for target in self.targets or ())
        names = [
            name
            for prefix, block in list(bl.repeated_blocks(model).items())[-(self.blocks or 0) :]
            for name, layer in block.named_modules(prefix=prefix)
            if (name.endswith(suffixes) if suffixes else is_linear(layer))
        ]
        if not names:
            raise bl.BilevelError("`lora.blocks` leaves no layer for an adapter in this model. Set it to null.")
        return names


def has_adapters(model: nn.Module) -> bool:
    return bool(getattr(model, "peft_config", None))


def unwrapped(model: Any) -> Any:
    """The transformers model inside a peft model."""
    return model.get_base_model() if hasattr(type(model), "get_base_model") else model


def is_linear(layer: nn.Module) -> bool:
    """GPT-2's linear layers have a class of their own."""
    return isinstance(layer, nn.Linear) or type(layer).__name__ == "Conv1D"


def add_adapters(network: nn.Module, blocks: Sequence[nn.Module], rank: int) -> None:
    """To the linear layers of these blocks, or else to their convolutions. Everything else is frozen."""
    peft, inside = imported("peft"), {layer for block in blocks for layer in block.modules()}
    layers = {name: layer for name, layer in network.named_modules() if layer in inside}
    targets = [name for name, layer in layers.items() if is_linear(layer)]
    targets = targets or [name for name, layer in layers.items() if isinstance(layer, nn.Conv2d) and layer.groups == 1]
    with warnings.catch_warnings(action="ignore"):  # that it has set `fan_in_fan_out` itself
        peft.inject_adapter_in_model(peft.LoraConfig(r=rank, lora_alpha=2 * rank, target_modules=targets), network)


def merge_adapters(network: nn.Module) -> None:
    """Makes it a plain network of its own library again."""
    for parent in list(network.modules()):
        for name, layer in parent.named_children():
            if hasattr(layer, "lora_A"):
                adapted: Any = layer
                adapted.merge()
                setattr(parent, name, adapted.get_base_layer())
    vars(network).pop("peft_config", None)
