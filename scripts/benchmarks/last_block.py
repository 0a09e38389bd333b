"""Fine-tuning of GPT-2's last block, on stored outputs of the blocks before it."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

_BATCH, _COMMON_TOKENS, _DRAWN_TOKENS = 16, 1024, 512


class Stored(NamedTuple):
    """A row's tokens, and the last block's input at all but the last of them. The last `scored` are the answer."""

    tokens: Tensor
    states: Tensor
    scored: int


def final_states(block: Any, norm: nn.Module, rows: Sequence[Stored]) -> Tensor:
    """Returns the output layer's input for each scored token. Of the prompts it computes only keys and values."""
    attention, states = block.attn, torch.cat([row.states for row in rows]).float()
    lengths, counts = torch.tensor([(len(row.states), row.scored) for row in rows]).unbind(1)
    owners = torch.arange(len(rows)).repeat_interleave(lengths)
    scored = (torch.arange(len(states)) >= (lengths.cumsum(0) - counts)[owners]).nonzero()[:, 0]
    normed, width = block.ln_1(states).detach(), states.shape[1]
    weight, bias = attention.c_attn.weight, attention.c_attn.bias
    queries = torch.addmm(bias[:width], normed[scored], weight[:, :width])
    keys, values = torch.addmm(bias[width:], normed, weight[:, width:]).chunk(2, 1)
    visible = (owners[scored, None] == owners) & (scored[:, None] >= torch.arange(len(states)))
    heads = (part.unflatten(1, (attention.num_heads, -1)).transpose(0, 1)[None] for part in (queries, keys, values))
    mixed = F.scaled_dot_product_attention(*heads, visible)[0].transpose(0, 1).flatten(1)
    states = states[scored] + attention.c_proj(mixed)
    return norm(states + block.mlp(block.ln_2(states)))


def _answers(rows: Sequence[Stored]) -> tuple[Tensor, Tensor]:
    """Returns the scored tokens, and the weights that make their losses' sum the sum of the rows' means."""
    weights = torch.cat([torch.full((row.scored,), 1 / row.scored) for row in rows])
    return torch.cat([row.tokens[-row.scored :] for row in rows]), weights


def _batches(rows: Sequence[Stored], generator: torch.Generator) -> Iterator[list[Stored]]:
    while True:
        order = torch.randperm(len(rows), generator=generator).split(_BATCH)
        yield from ([rows[index] for index in batch] for batch in order)


def tuned(model: Any, rows: Sequence[Stored], steps: int, lr: float, seed: int) -> nn.Module:
    """Returns a copy of the last block after Adam steps with a linear decay. Only its first norm stays frozen.

    The softmax is sampled: it has the commonest tokens, those of the batch, and a random part that stands for the rest.
    """
    block, embeddings = copy.deepcopy(model.transformer.h[-1]).requires_grad_(), model.lm_head.weight
    optimizer, generator = torch.optim.Adam(block.parameters(), fused=True), torch.Generator().manual_seed(seed)
    always = torch.cat([torch.arange(_COMMON_TOKENS), _answers(rows)[0]])
    for step, batch in zip(range(steps), _batches(rows, generator), strict=False):
        exact = torch.cat([always, *(row.tokens for row in batch)]).unique()
        drawn = torch.randint(len(embeddings), (_DRAWN_TOKENS,), generator=generator)
        drawn = drawn[~torch.isin(drawn, exact)]
        logits = final_states(block, model.transformer.ln_f, batch) @ embeddings[torch.cat([exact, drawn])].T
        logits[:, len(exact) :] += math.log((len(embeddings) - len(exact)) / max(len(drawn), 1))
        tokens, weights = _answers(batch)
        (F.cross_entropy(logits, torch.searchsorted(exact, tokens), reduction="none") @ weights / len(batch)).backward()
        optimizer.param_groups[0]["lr"] = lr * min((step + 1) / 3, 1 - step / steps)
        optimizer.step()
        optimizer.zero_grad()
    return block


@torch.no_grad()
def mean_loss(model: Any, block: nn.Module, rows: Sequence[Stored]) -> float:
    """Returns the mean over the rows of the mean loss of an answer's tokens, over the whole vocabulary."""
    parts = (rows[start : start + _BATCH] for start in range(0, len(rows), _BATCH))
    states = torch.cat([final_states(block, model.transformer.ln_f, part) for part in parts])
    tokens, weights = _answers(rows)
    return (F.cross_entropy(model.lm_head(states), tokens, reduction="none") @ weights).item() / len(rows)
