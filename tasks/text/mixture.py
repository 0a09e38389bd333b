"""The module that learns a language model's data mixture for a target text."""

from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

import bilevel_lightning as bl

from ..pretrained.base import KEY, NamedBase, identity_in
from ..pretrained.causal_lm import (
    Bytes,
    PretrainedTokenizer,
    is_of_transformers,
    next_token_scores,
    read_pretrained,
    require_fit,
    tokenizer_for,
)
from ..pretrained.hub import checksum
from ..pretrained.lora import Lora, has_adapters
from .data import TextSources
from .export import write_model
from .transformer import ByteTransformer
from .weights import normalised_weights
from .windows import PADDING

_MIN_WEIGHT = 1e-30  # A source with this weight is never drawn, but its logarithm is finite.
_MAX_PRETRAINED_LR = 1e-3


class Mixture(bl.BilevelModule, bl.HasOrigin):
    """Learns how much of each source of text to train a language model on, so that it does well on a target.

    It trains the model in the same run. The lower loss is Σₛ softmax(x)ₛ·(loss on source s), and the upper loss is the
    loss on the target. Both are in nats per token.

    Plain steps draw their windows from the current mixture. The hypergradient's batch comes evenly from all
    sources and is weighted by the mixture, so that a source with a small weight is still measured.

    Args:
        network: A causal model of transformers or peft, or any module that maps bytes of the shape (windows, length)
            to 256 logits for each next byte. The default is `ByteTransformer()`.
        solver: An `AdaVSPAG`, whose batch sizes count windows.
        pretrained: A causal language model with its tokenizer, by its hub name or its folder, in place of `network`.
        learn: Whether to learn the mixture. If false, it stays fixed, and all steps of y are ordinary training steps.
        weights: The initial mixture: a weight for each source's name, or a file like `mixture.csv`. The default is
            uniform.
        revision: The branch, tag or commit of `pretrained` on the hub.
        lora: The settings of LoRA adapters. With them, the rest of the model is frozen.
        tokenizer: A tokenizer, or its hub name or folder, for a transformers `network` that was saved without one.

    Examples:
        >>> model = tasks.Mixture(solver=bl.AdaVSPAG(large_batch=6, period=1, projection=bl.Projection(rank=2)))
        >>> lightning.Trainer(max_steps=1, barebones=True).fit(model, tasks.TextSources("data/text", "catalan"))
        >>> next(model.upper.parameters()).shape  # one number for each source
        torch.Size([3])
    """

    def __init__(
        self,
        network: nn.Module | None = None,
        solver: bl.Solver | None = None,
        pretrained: str | None = None,
        learn: bool = True,
        weights: dict[str, float] | str | None = None,
        revision: str | None = None,
        lora: Lora | None = None,
        tokenizer: Any = None,
    ) -> None:
        with bl.Checks(self) as check:
            check.that(network is None or pretrained is None, "`network` and `pretrained` are both set; give one.")
            check.that(
                pretrained is None or isinstance(pretrained, str | Path),
                "`pretrained` is no name or folder; pass a model that you have loaded as `network`.",
            )
            check.instance(Lora, lora=lora)
            of_transformers = pretrained is not None or (network is not None and is_of_transformers(network))
            check.that(of_transformers or lora is None, "`lora` needs a model of transformers; give `pretrained`.")
            check.that(
                tokenizer is None or (of_transformers and pretrained is None),
                "`tokenizer` is only for a `network` of transformers; leave it out.",
            )
        lower: Any = network
        origin, loaded = None, []
        if pretrained is not None:
            lower, tokenizer, location = read_pretrained(str(pretrained), revision)
            origin, revision, loaded = location.origin(), location.revision, list(lower.parameters())
        elif of_transformers:
            require_fit(lower, tokenizer := tokenizer_for(lower, tokenizer), "`network`")
        elif lower is None:
            lower = ByteTransformer()
        if lora is not None:
            lower = lora.added_to(lower)
            lower.peft_config["default"].revision = revision
        solver = solver or _default_solver(of_transformers, has_adapters(lower))
        # x gets its length from the data, or from a checkpoint.
        upper = nn.ParameterDict({"logits": torch.zeros(1)})
        super().__init__(upper, lower, solver if learn else bl.LowerOnly.like(solver))
        self.tokenizer, self.weights, self.pretrained, self.lora = tokenizer or Bytes(), weights, pretrained, lora
        self._of_transformers, self._origin, self._loaded = of_transformers, origin, loaded
        self.output_names = ("mixture.csv", "model") if of_transformers else ("mixture.csv",)
        self.same_on_all_workers = pretrained is not None
        self._logits_initialized = False
        self._last_upper_loss: Tensor | None = None
        self._cached_mixture: tuple[tuple[int, int], np.ndarray] | None = None
        self.register_load_state_dict_pre_hook(Mixture._before_load_state_dict)
        self.register_state_dict_post_hook(_without_the_base)

    @property
    def data(self) -> TextSources:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, TextSources):
            raise bl.BilevelError("Mixture reads folders of text. Give it `TextSources` as its data.")
        return data

    def check_data(self, data: TextSources) -> None:
        """Raises for bad `weights` or too long a context, before the texts are tokenised."""
        normalised_weights(self.weights, data.source_names())
        max_length = getattr(self.lower.config, "max_position_embeddings", None) if self._of_transformers else None
        if max_length and 0 < max_length < data.context:
            raise bl.BilevelError(
                f"`data.context` is {data.context}, and the model takes {max_length} tokens. Lower it."
            )

    def setup(self, stage: str) -> None:
        names, self._cached_mixture = self.data.source_names(), None
        if stage != "fit":
            return
        trains_all = self.pretrained and not has_adapters(self.lower)
        if trains_all and self.solver.lower_lr != "auto" and self.solver.lower_lr > _MAX_PRETRAINED_LR:
            rank_zero_warn(
                f"A `lower_lr` of {self.solver.lower_lr} undoes most models' pretraining. "
                "`--config mixture-pretrained` has settings for such a model."
            )
        if not self._logits_initialized or len(self.upper.logits) != len(names):
            initial = torch.tensor(normalised_weights(self.weights, names), dtype=torch.float64, device="cpu")
            self.upper.logits.data = initial.clamp_min(_MIN_WEIGHT).log().to(self.upper.logits)
            self._logits_initialized = True

    def _before_load_state_dict(self, weights: dict[str, Tensor], prefix: str, *_: object) -> None:
        """Resizes x to the checkpoint's, and fills in the frozen base weights that the checkpoint leaves out."""
        if (logits := weights.get(f"{prefix}upper.logits")) is not None:
            self.upper.logits.data = self.upper.logits.new_empty(len(logits))
            self._logits_initialized = True
        identity = identity_in(weights, prefix)
        if identity is not None and self.base is None:
            raise bl.BilevelError(
                f"The checkpoint holds only what was trained on top of {identity['name']}. Give that as `pretrained`, "
                "with the same `lora`."
            )
        if self.base is not None:
            self.base.fill_in(self.lower, weights, f"{prefix}lower.", identity)
        self._convert(self.frozen_dtype(None))

    def configure_model(self) -> None:
        _ = self.base  # Its checksum needs the weights as they were read, before sharding and casting.
        trainer = self._trainer and self.trainer
        if trainer is not None and trainer.num_nodes > 1 and self._origin and not self._origin.commit:
            self.same_on_all_workers = self.base is not None  # Only its checksum shows that the nodes' folders agree.
        super().configure_model()
        if trainer is None or trainer.precision != "64-true":
            # The cast follows the sharding, so that each rank converts only its local shard.
            self._convert(self.frozen_dtype(None if trainer is None else trainer.strategy.root_device))

    @cached_property
    def base(self) -> NamedBase | None:
        """Returns the frozen base model, or `None` unless the model was loaded by name and is partly frozen.

        This is decided once, when the module is first trained, saved or loaded.
        """
        loaded, self._loaded = self._loaded, []
        if (origin := self._origin) is None or all(weight.requires_grad for weight in loaded):
            return None
        base_weights = set(loaded)
        keys = {key for key, weight in self.lower.named_parameters(remove_duplicate=False) if weight in base_weights}
        return NamedBase(origin.name, origin.commit, checksum(loaded), keys, origin.settings, origin.revision)

    def origin(self) -> bl.Origin | None:
        """Returns the origin of `pretrained`. If all its weights train, checkpoints hold them, and none is compared."""
        may_be_frozen_later = self._loaded and all(weight.requires_grad for weight in self._loaded)
        return self._origin if may_be_frozen_later or self.base is None else self.base.origin()

    def frozen_dtype(self, device: torch.device | None) -> torch.dtype | None:
        requested = self.lora.base if self.lora else None
        differences = self.solver.projection.products == "difference"
        if differences and requested == "bfloat16":
            raise bl.BilevelError(
                "Difference products, which sharding needs, are far off through a bfloat16 base. Leave "
                "`lora.base` at auto."
            )
        if differences or requested == "float32" or not has_adapters(self.lower):
            return torch.float32
        if requested is None or device is None:
            return None
        return torch.bfloat16 if requested == "bfloat16" else bl.autocast_type("auto", device) or torch.float32

    def _convert(self, frozen: torch.dtype | None) -> None:
        """Casts frozen weights to `frozen`, and trainable ones to at least float32.

        Buffers, such as the rotary frequencies, are never cast to a lower precision.
        """

        def dtype_for(tensor: Tensor) -> torch.dtype:
            if not tensor.is_floating_point() or tensor.dtype == torch.float64:
                return tensor.dtype
            if isinstance(tensor, nn.Parameter) and not tensor.requires_grad:
                return frozen or tensor.dtype
            return torch.float32 if isinstance(tensor, nn.Parameter) or frozen == torch.float32 else tensor.dtype

        if any(dtype_for(weight) != weight.dtype for weight in self.lower.parameters()):
            self._apply(lambda tensor: tensor.to(dtype_for(tensor)))

    def mixture(self) -> dict[str, float]:
        """Returns each source's fraction of the mixture."""
        return dict(zip(self.data.source_names(), self._probabilities().round(15).tolist(), strict=True))

    def _probabilities(self) -> np.ndarray:
        return self.upper.logits.detach().cpu().double().softmax(0).numpy()

    def _losses(self, tokens: Tensor) -> Tensor:
        """Returns the loss of each window, summed over its tokens."""
        return self.compiled(self._window_losses, tokens)

    def _window_losses(self, tokens: Tensor) -> Tensor:
        inputs = tokens[:, :-1].clamp_min(0)
        logits = next_token_scores(self.lower, inputs) if self._of_transformers else self.lower(inputs)
        logits = logits.float() if logits.itemsize < 4 else logits
        losses = F.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten(), reduction="none", ignore_index=PADDING)
        return losses.view(inputs.shape).sum(1)

    def lower_loss(self, batch: dict[str, Any]) -> Tensor:
        weights = self.upper.logits.softmax(0)[batch["source"]] * batch["factor"]
        return (weights * self._losses(batch["tokens"])).mean() / self.data.context

    def plain_loss(self, batch: np.ndarray | Tensor) -> Tensor:
        tokens = batch if isinstance(batch, Tensor) else self._mixed_windows(batch)  # Streams bring their windows.
        return self._losses(tokens.to(self.device, non_blocking=True)).mean() / self.data.context

    def _mixed_windows(self, batch: np.ndarray) -> Tensor:
        # Reading x is a host-device sync, so it is read once for all the plain steps that have the same x.
        version = self.global_step, self.upper.logits._version
        if self._cached_mixture is None or self._cached_mixture[0] != version:
            self._cached_mixture = version, self._probabilities()
        return self.data.mixed.windows(batch, self._cached_mixture[1])

    def upper_loss(self, batch: dict[str, Any]) -> Tensor:
        loss = self._losses(batch["tokens"]).mean() * batch["per_token"]
        self._last_upper_loss = loss.detach()  # Evaluation calls `metrics` on the same batch next.
        return loss

    def metrics(self, batch: dict[str, Any]) -> dict[str, Tensor]:
        return {"bits_per_byte": self._last_upper_loss * batch["bits"]}

    def on_train_batch_end(self, *_: object) -> None:
        trainer: Any = self.trainer
        if self.global_step == 1 or self.global_step % (trainer.log_every_n_steps or np.inf) == 0:
            self._report_mixture()

    def on_validation_epoch_end(self) -> None:
        if self.trainer.state.fn == "fit":
            self._report_mixture()

    def _report_mixture(self) -> None:
        self.report({f"weights/{name}": weight for name, weight in self.mixture().items()})

    def save_outputs(self, folder: Path) -> list[Path]:
        bl.write_csv(folder / "mixture.csv", [("source", "weight"), *self.mixture().items()])
        if not self._of_transformers:
            return [folder / "mixture.csv"]
        tokenizer = self.tokenizer.inner if isinstance(self.tokenizer, PretrainedTokenizer) else None
        merge = self.lora is not None and self.lora.merge
        write_model(self.lower, tokenizer, folder / "model", merge=merge, writes=self.trainer.is_global_zero)
        return [folder / "mixture.csv", folder / "model"]


def _without_the_base(model: Mixture, weights: dict[str, Any], prefix: str, _: object) -> None:
    """Replaces the frozen base weights in a state dict by the base model's identity."""
    if (base := model.base) is not None:
        base.leave_out(model.lower, weights, f"{prefix}lower.")
        weights[prefix + KEY] = base.as_tensor()


def _default_solver(pretrained: bool, adapters: bool) -> bl.Solver:
    products: Any = "exact" if adapters else "difference"
    return bl.AdaVSPAG(
        upper_lr=0.2,
        lower_lr=1e-3 if adapters else 1e-4 if pretrained else 5e-3,
        large_batch=44,
        period=1,
        lower_steps=10,
        momentum=0.5,
        micro_batch=4 if pretrained else 64,
        projection=bl.Projection(mu=1.0 if pretrained else 0.1, lipschitz=1e6, rank=3, probes=0, products=products),
        mirror=bl.RMSProp(rho=1e-8, debias=True),
        lower_mirror=bl.TorchOptimizer("AdamW"),
    )
