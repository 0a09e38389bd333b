"""How much of each source of text to train a language model on, for a target."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from lightning.pytorch.utilities import rank_zero_warn
from torch import Tensor, nn

import bilevel_lightning as bl

from .data import TextSources
from .pretrained import PretrainedTokenizer, next_token_scores, read_pretrained, write_pretrained
from .tokens import Bytes
from .transformer import ByteTransformer
from .weights import shares
from .windows import PADDING

_NOTHING = 1e-30  # a share whose logarithm is finite, and that is never drawn
_MOST_PRETRAINED_LR = 1e-3


class Mixture(bl.BilevelModule):
    """g = Σₛ softmax(x)ₛ·(loss on source s), and f is the loss on the target. Both are nats for each token.

    Plain steps draw their windows from the current mixture. The hypergradient's batch comes evenly from all
    sources and is weighted by the mixture, so that a source with a small share is still measured.

    Args:
        network: Maps bytes (windows, length) to 256 scores for each next one. The default is `ByteTransformer()`.
        solver: An `AdaVSPAG`, whose batch sizes count windows.
        pretrained: A causal language model with its tokenizer, by its hub name or its folder, in place of `network`.
        learn: With false the mixture stays as it starts, and the solver's steps of y are all plain ones.
        weights: The first mixture: a weight for each source's name, or a file like `mixture.csv`. The default
            is uniform.
        revision: Of that model on the hub: a branch, a tag or a commit.
    """

    def __init__(
        self,
        network: nn.Module | None = None,
        solver: bl.Solver | None = None,
        pretrained: str | None = None,
        learn: bool = True,
        weights: dict[str, float] | str | None = None,
        revision: str | None = None,
    ) -> None:
        with bl.Checks(self) as check:
            check.that(network is None or pretrained is None, "`network` and `pretrained` are both set; give one.")
        solver = solver or _default_solver(pretrained is not None)
        lower, tokenizer = (
            (network or ByteTransformer(), Bytes()) if pretrained is None else read_pretrained(pretrained, revision)
        )
        # x gets its length from the data, or from a checkpoint.
        upper = nn.ParameterDict({"logits": torch.zeros(1)})
        super().__init__(upper, lower, solver if learn else bl.LowerOnly.like(solver))
        self.tokenizer, self.weights, self.pretrained = tokenizer, weights, pretrained
        self.same_on_all_workers = pretrained is not None
        self._started = False
        self._scored: Tensor | None = None
        self._read: tuple[tuple[int, int], np.ndarray] | None = None
        self.register_load_state_dict_pre_hook(Mixture._make_room)

    @property
    def data(self) -> TextSources:
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, TextSources):
            raise bl.BilevelError("Mixture reads folders of text. Give it `TextSources` as its data.")
        return data

    def check_data(self, data: TextSources) -> None:
        """Refuses what it can before the text is tokenised."""
        shares(self.weights, list(data.source_files()))
        longest = getattr(self.lower.config, "max_position_embeddings", None) if self.pretrained else None
        if longest and 0 < longest < data.context:
            raise bl.BilevelError(f"`data.context` is {data.context}, and the model takes {longest} tokens. Lower it.")

    def setup(self, stage: str) -> None:
        names, self._read = list(self.data.texts), None
        if stage != "fit":
            return
        if self.pretrained and self.solver.lower_lr != "auto" and self.solver.lower_lr > _MOST_PRETRAINED_LR:
            rank_zero_warn(
                f"A `lower_lr` of {self.solver.lower_lr} undoes most models' pretraining. "
                "`--config mixture-pretrained` has settings for such a model."
            )
        if not self._started or len(self.upper.logits) != len(names):
            first = torch.tensor(shares(self.weights, names), dtype=torch.float64, device="cpu")
            self.upper.logits.data = first.clamp_min(_NOTHING).log().to(self.upper.logits)
            self._started = True

    def _make_room(self, weights: dict[str, Tensor], prefix: str, *_: object) -> None:
        if (logits := weights.get(f"{prefix}upper.logits")) is not None:
            self.upper.logits.data = self.upper.logits.new_empty(len(logits))
            self._started = True
        self._widen()

    def configure_model(self) -> None:
        super().configure_model()
        self._widen()  # after sharding, so that each worker converts only its part

    def _widen(self) -> None:
        if any(weight.is_floating_point() and weight.itemsize < 4 for weight in self.lower.parameters()):
            self.float()

    def mixture(self) -> dict[str, float]:
        """Each source's share."""
        return dict(zip(self.data.texts, self._shares().round(15).tolist(), strict=True))

    def _shares(self) -> np.ndarray:
        return self.upper.logits.detach().cpu().double().softmax(0).numpy()

    def _losses(self, tokens: Tensor) -> Tensor:
        """Summed over each window."""
        inputs = tokens[:, :-1].clamp_min(0)
        scores = next_token_scores(self.lower, inputs) if self.pretrained else self.lower(inputs)
        losses = F.cross_entropy(scores.flatten(0, 1), tokens[:, 1:].flatten(), reduction="none", ignore_index=PADDING)
        return losses.view(inputs.shape).sum(1)

    def lower_loss(self, batch: dict[str, Any]) -> Tensor:
        weights = self.upper.logits.softmax(0)[batch["source"]] * batch["factor"]
        return (weights * self._losses(batch["tokens"])).mean() / self.data.context

    def plain_loss(self, batch: np.ndarray) -> Tensor:
        # Reading x waits for the device, and all the plain steps of one step have the same x.
        moment = self.global_step, self.upper.logits._version
        if self._read is None or self._read[0] != moment:
            self._read = moment, self._shares()
        tokens = self.data.mixed.windows(batch, self._read[1])
        return self._losses(tokens.to(self.device, non_blocking=True)).mean() / self.data.context

    def upper_loss(self, batch: dict[str, Any]) -> Tensor:
        loss = self._losses(batch["tokens"]).mean() * batch["per_token"]
        self._scored = loss.detach()  # evaluation asks for `metrics` next
        return loss

    def metrics(self, batch: dict[str, Any]) -> dict[str, Tensor]:
        return {"bits_per_byte": self._scored * batch["bits"]}

    def on_train_batch_end(self, *_: object) -> None:
        trainer: Any = self.trainer
        if self.global_step == 1 or self.global_step % (trainer.log_every_n_steps or np.inf) == 0:
            self._report_mixture()

    def on_validation_epoch_end(self) -> None:
        if self.trainer.state.fn == "fit":
            self._report_mixture()

    def _report_mixture(self) -> None:
        self.report({f"weights/{name}": share for name, share in self.mixture().items()})

    def save_outputs(self, folder: Path) -> list[Path]:
        bl.write_csv(folder / "mixture.csv", [("source", "weight"), *self.mixture().items()])
        if not isinstance(self.tokenizer, PretrainedTokenizer):
            return [folder / "mixture.csv"]
        write_pretrained(self.lower, self.tokenizer, folder / "model", writes=self.trainer.is_global_zero)
        return [folder / "mixture.csv", folder / "model"]


def _default_solver(pretrained: bool) -> bl.Solver:
    return bl.AdaVSPAG(
        upper_lr=0.2,
        lower_lr=1e-4 if pretrained else 5e-3,
        large_batch=44,
        period=1,
        lower_steps=10,
        momentum=0.5,
        micro_batch=4 if pretrained else 64,
        projection=bl.Projection(mu=1.0 if pretrained else 0.1, lipschitz=1e6, rank=3, probes=0, products="difference"),
        mirror=bl.RMSProp(rho=1e-8, debias=True),
        lower_mirror=bl.TorchOptimizer("AdamW"),
    )
